"""Reading what a program would do on a GPU, from its text as lowered for CUDA."""

import math
import re

import jax

_FACTORISATION = re.compile(
    r"(?:stablehlo\.cholesky|(?:potrf|geqrf|getrf)_ffi).* : \(?tensor<([\dx]+)x[a-z]"
)


def factorised_shapes(function, *arguments):
    """The shape of the operand of each factorisation. A lone one has no batch, or a batch of 1."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text and "lapack" not in text
    return [tuple(map(int, shape.split("x"))) for shape in _FACTORISATION.findall(text)]


def lone(shapes):
    """The shapes that are of a single matrix, and not of a batch."""
    return [shape for shape in shapes if math.prod(shape[:-2]) == 1]
