"""Frozen dataclasses that JAX can trace."""

from __future__ import annotations

from dataclasses import Field, dataclass, field, fields
from typing import Any, ClassVar, Self, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """A field that is part of the tree's structure, so a new value means new compiled code."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field, static))
class Pytree:
    """Every subclass is a frozen dataclass and a pytree.

    JAX rebuilds trees around tracers, gradients and placeholders, so rebuilding skips
    `__post_init__` and its checks.
    """

    __dataclass_fields__: ClassVar[dict[str, Field]]

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, repr=getattr(cls, "_plain_repr", True))(cls)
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
