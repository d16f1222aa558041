"""SciPy's BLAS and LAPACK without Python's lock, which its own wrappers hold while they run."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import LowLevelCallable
from scipy.linalg import cython_blas, cython_lapack

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def potrf(matrix: np.ndarray) -> bool:
    """Overwrite a matrix's lower triangle with its Cholesky factor, and say whether it has one."""
    return _on_triangle("potrf", matrix)


def potri(root: np.ndarray) -> bool:
    """Overwrite a lower Cholesky factor with that triangle of the inverse, if there is one."""
    return _on_triangle("potri", root)


def trsm(matrix: np.ndarray, rhs: np.ndarray, lower: bool, trans: bool) -> None:
    """Overwrite `rhs` with its solution under a triangular `matrix`, or under its transpose."""
    rows, columns = rhs.shape
    if matrix.shape != (rows, rows):
        raise ValueError(f"A matrix of shape {matrix.shape} cannot solve for {rhs.shape}.")
    form = b"L", b"L" if lower else b"U", b"T" if trans else b"N", b"N"
    _call("trsm", *form, rows, columns, np.ones(1, rhs.dtype), matrix, rows, rhs, rows)


def _on_triangle(name: str, matrix: np.ndarray) -> bool:
    failure = ctypes.c_int64()
    _call(name, b"L", len(matrix), matrix, matrix.shape[1], ctypes.byref(failure))
    return not failure.value


def _call(name: str, *arguments: object) -> None:
    """Call a routine whose arrays are of one floating type and in Fortran's order."""
    arrays = [array for array in arguments if isinstance(array, np.ndarray)]
    dtype = arrays[0].dtype
    if not all(array.flags.f_contiguous and array.dtype == dtype for array in arrays):
        raise ValueError(f"{name} needs arrays of one type, in Fortran's order.")

    def by_reference(argument: object) -> object:
        if isinstance(argument, np.ndarray):
            return ctypes.c_void_p(argument.ctypes.data)
        # With the low bytes first, a long integer also serves a library of short ones.
        return ctypes.byref(ctypes.c_int64(argument)) if isinstance(argument, int) else argument

    if all(array.size for array in arrays):
        _routine({"f": "s", "d": "d"}[dtype.char] + name)(*map(by_reference, arguments))


@cache
def _routine(name: str) -> Callable[..., None]:
    module = cython_blas if name.endswith("trsm") else cython_lapack
    capsule = LowLevelCallable.from_cython(module, name).function
    return ctypes.CFUNCTYPE(None)(_capsule_pointer(capsule, _capsule_name(capsule)))
