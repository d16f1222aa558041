"""Frozen dataclasses that JAX can trace."""

from dataclasses import fields
from typing import Any, Self

import jax

from jaxkrige._records import Record


class Pytree(Record):
    """Every subclass is a pytree.

    JAX rebuilds trees around tracers, gradients and placeholders, so rebuilding skips
    `__post_init__` and its checks.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        fixed = [f.name for f in fields(cls) if f.metadata.get("static")]
        traced = [f.name for f in fields(cls) if f.name not in fixed]

        def flatten(tree: Pytree) -> tuple[list, tuple]:
            return [getattr(tree, name) for name in traced], tuple(getattr(tree, n) for n in fixed)

        def with_keys(tree: Pytree) -> tuple[list, tuple]:
            children, structure = flatten(tree)
            return list(zip(map(jax.tree_util.GetAttrKey, traced), children)), structure

        def unflatten(structure: tuple, children: Any) -> Pytree:
            return object.__new__(cls)._set(**dict(zip(fixed + traced, (*structure, *children))))

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    def _set(self, **values: Any) -> Self:
        """Fill in fields while the object is being built."""
        vars(self).update(values)
        return self

    def _replace(self, **changes: Any) -> Self:
        """An unchecked copy with some fields changed."""
        return object.__new__(type(self))._set(**(vars(self) | changes))
