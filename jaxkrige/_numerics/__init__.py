"""Numerical tools that know nothing of geostatistics."""

from jaxkrige._numerics.arrays import (
    cast,
    column_squares,
    constant,
    einsum,
    floating,
    in_batches,
    is_traced,
    matmul,
    module_of,
    namespace,
    norm,
    on_host,
    pad_rows,
    padded_size,
    row_of,
    safe_sqrt,
    summed,
    to_host,
)
from jaxkrige._numerics.bessel import MAX_DIM, matern_correlation, omega
from jaxkrige._numerics.chebyshev import (
    interpolant,
    interpolate,
    order_for_wave,
    quadratic_form,
    restrict,
)
from jaxkrige._numerics.checks import require_probability, require_whole
from jaxkrige._numerics.compiling import CORES, hosted, quick_jit, serial_jit, stored
from jaxkrige._numerics.control import scan, switch, while_loop
from jaxkrige._numerics.devices import (
    blas_for,
    for_solver,
    in_background,
    in_threads,
    on_each_device,
    side_by_side,
    uses_host,
    workers,
)
from jaxkrige._numerics.factors import guarded_root
from jaxkrige._numerics.grouping import distinct_rows, groups_of
from jaxkrige._numerics.newton import Descent, descend, jacobian
from jaxkrige._numerics.nnls import check_method, nnls, safe_norm
from jaxkrige._numerics.optimize import minimize
from jaxkrige._numerics.platforms import (
    BATCHED_ENTRIES,
    across_devices,
    by_platform,
    map_in_batches,
    map_systems,
)
from jaxkrige._numerics.pytree import Pytree
from jaxkrige._numerics.settings import broadcasting, own_settings, require_own_process
from jaxkrige._numerics.triangular import cholesky, inverse_from_root, qr, solve_triangular
