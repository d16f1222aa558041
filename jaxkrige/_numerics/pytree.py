"""Frozen dataclasses that JAX can trace."""

import json
from collections import Counter
from dataclasses import fields
from typing import Any, Self

import jax

from jaxkrige._records import Record, find_kind, kinds

_defined: Counter[str] = Counter()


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
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=_export_name(cls),
            serialize_auxdata=lambda structure: json.dumps(structure, default=_to_json).encode(),
            deserialize_auxdata=lambda data: _from_json(json.loads(data)),
        )

    def _set(self, **values: Any) -> Self:
        """Fill in fields while the object is being built."""
        vars(self).update(values)
        return self

    def _replace(self, **changes: Any) -> Self:
        """An unchecked copy with some fields changed."""
        return object.__new__(type(self))._set(**(vars(self) | changes))


def _export_name(cls: type) -> str:
    """What `jax.export` stores for a class. A notebook may define one name many times."""
    ours = kinds.get(cls.__name__) is cls
    name = f"jaxkrige.{cls.__name__}" if ours else f"{cls.__module__}.{cls.__qualname__}"
    _defined[name] += 1
    return name if _defined[name] == 1 else f"{name}#{_defined[name]}"


def _to_json(value: Any) -> Any:
    """A static field that JSON has no form for: a record, or one of NumPy's numbers."""
    if isinstance(value, Record):
        return {type(value).__name__: [getattr(value, field.name) for field in fields(value)]}
    return value.item()


def _from_json(value: Any) -> Any:
    if isinstance(value, dict):
        ((kind, state),) = value.items()
        return find_kind(kind)(*_from_json(state))
    return tuple(map(_from_json, value)) if isinstance(value, list) else value
