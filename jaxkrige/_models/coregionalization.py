"""The linear model of coregionalisation, for variables that vary together."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._models.base import Components, Model
from jaxkrige._numerics import is_traced, matmul, safe_sqrt

_ROUNDING = 1e-6  # Of a correlation. It admits matrices that were fitted in float32.


class Coregionalization(Model):
    """γ_ij(h) = Σ_s sills[s, i, j] structures[s](h), between variables i and j of k.

    `model(lags)` has shape `(..., k, k)`, with cross-variograms off the diagonal, and `sill` is the
    `(k, k)` covariance of the variables at one site.

    Args:
        structures: Models with a sill, which is usually 1, such as
            `(Nugget(1), Spherical(1, 900))`. Fits leave their sills alone.
        sills: A symmetric positive semidefinite matrix for each structure, `(s, k, k)`, in
            products of the variables' units.
    """

    structures: tuple[Model, ...]
    sills: Any

    def __post_init__(self) -> None:
        parts = tuple(self.structures) if isinstance(self.structures, list | tuple) else ()
        if not parts or not all(
            isinstance(part, Model) and part._bounded and not np.ndim(part.sill) for part in parts
        ):
            raise ValueError(
                "A Coregionalization's structures are a list of one-variable models that have a "
                f"sill, such as [Nugget(1), Spherical(1, 10)], not {self.structures!r}."
            )
        self._set(structures=parts)
        self._require("sills", "finite", ndim=(3,))
        if self.sills.shape != (len(parts), self._variables, self._variables):
            raise ValueError(
                f"The sills have shape {self.sills.shape}. Give one square matrix for each of the "
                f"{len(parts)} structures."
            )
        if not is_traced(self.sills):
            sills = np.asarray(self.sills, float)
            spreads = np.sqrt(np.abs(np.einsum("sii->i", sills)))
            unit = np.where(spreads > 0, spreads, 1)
            for number, matrix in enumerate(sills / np.outer(unit, unit)):
                lowest = np.linalg.eigvalsh(matrix)[0]
                if max(np.abs(matrix - matrix.T).max(), -lowest) > _ROUNDING:
                    raise ValueError(
                        f"sills[{number}] is not symmetric and positive semidefinite, so variances "
                        "could be negative. Shrink its cross terms, or fit it with cokriging=True."
                    )

    @property
    def sill(self) -> Any:
        return sum(matrix * part.sill for matrix, part in zip(self.sills, self.structures))

    @property
    def _nugget(self) -> Any:
        return sum(matrix * part._nugget for matrix, part in zip(self.sills, self.structures))

    @property
    def _variables(self) -> int:
        return self.sills.shape[-1]

    def _gamma(self, lag: Components) -> Array:
        parts = jnp.stack([part._gamma(lag) for part in self.structures], axis=-1)
        return (parts[..., None, None] * self.sills).sum(axis=-3)

    def _covariance(self, first: Components, second: Components) -> Array:
        """The last component of a site is the number of its variable."""
        columns = jnp.asarray(self.sills)[:, :, second[-1].astype(jnp.int32)]
        # Selecting rows by comparison keeps a gather, and its slow gradient, off the whole matrix.
        head, *rest = (
            sum(jnp.where(first[-1] == i, row, 0) for i, row in enumerate(rows))
            * part._covariance(first[:-1], second[:-1])
            for rows, part in zip(columns, self.structures)
        )
        return sum(rest, head)

    def _moved(self, step: Self) -> Self:
        """Each matrix B becomes M B Mᵀ, which is positive semidefinite whatever M is."""
        spreads = jax.lax.stop_gradient(safe_sqrt(jnp.diagonal(self.sill)))
        units = spreads[:, None] / jnp.where(spreads > 0, spreads, 1)
        mixing = jnp.eye(self._variables, dtype=units.dtype) + jnp.tril(step.sills) * units
        sills = matmul(matmul(mixing, self.sills), mixing.mT)
        steps = with_sills(step.structures, 0)
        structures = tuple(part._moved(move) for part, move in zip(self.structures, steps))
        return self._replace(structures=structures, sills=(sills + sills.mT) / 2)


def with_sills(models: Any, value: float) -> Any:
    """The same tree, with every parameter that is called `sill` set to `value`."""

    def replaced(path: tuple, leaf: Any) -> Any:
        return 0 * leaf + value if path[-1].name == "sill" else leaf

    return jax.tree.map_with_path(replaced, models)
