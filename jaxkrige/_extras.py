"""Optional dependencies, imported when first used."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import and return `module`, or say which extra of jaxkrige installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which could not be imported ({error}). "
            f"Install it with: pip install 'jaxkrige[{extra}]'",
            name=module,
        ) from error
