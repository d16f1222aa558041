"""The base of every immutable value, whose pickles outlive the package's layout."""

import sys
from dataclasses import Field, dataclass, field, fields
from typing import Any, ClassVar, dataclass_transform

_PACKAGE = sys.modules["jaxkrige"]
kinds: dict[str, type] = {}


def static(**options: Any) -> Any:
    """A field that is part of a pytree's structure, so a new value means new compiled code."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field, static))
class Record:
    """Every subclass is a frozen dataclass. Once pickled, its name and fields are a format."""

    __dataclass_fields__: ClassVar[dict[str, Field]]

    def __init_subclass__(cls, eq: bool = False, init: bool = True) -> None:
        dataclass(frozen=True, repr=False, eq=eq, init=init)(cls)
        if cls.__module__.startswith("jaxkrige."):
            kinds[cls.__name__] = cls
            if cls.__name__ in _PACKAGE.__all__:
                cls.__module__ = "jaxkrige"

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self.__getstate__().items())
        return f"{type(self).__name__}({shown})"

    def __reduce_ex__(self, protocol: Any) -> Any:
        if type(self).__module__.startswith("jaxkrige."):
            return Stored, (type(self).__name__, self.__getstate__())
        return super().__reduce_ex__(protocol)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_PACKAGE._migration.upgraded(state))


class Stored(Record):
    """A pickle's stand-in for an object of a class that has no public name. Not for direct use."""

    def __new__(cls, kind: str, state: dict[str, Any]) -> Any:
        found: Record = object.__new__(find_kind(kind))
        found.__setstate__(state)
        return found


def find_kind(name: str) -> Any:
    for public in () if name in kinds else _PACKAGE.__all__:
        getattr(_PACKAGE, public)  # Importing a class enters it, and those that it uses.
    if name not in kinds:
        raise AttributeError(f"jaxkrige has no class {name!r}. Upgrade it, to load this pickle.")
    return kinds[name]
