"""Packages that are imported when first needed, which keeps `import tsss` light."""

import importlib
from types import ModuleType
from typing import Any

from .forks import fork_guard


def _import(module: str) -> ModuleType:
    with fork_guard:
        return importlib.import_module(module)


class LateModule:
    """Stands for a required module, and imports it when an attribute is read."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools that inspect a namespace ask for these.
            raise AttributeError(name)
        return getattr(_import(self._module), name)


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return _import(module)
    except ImportError as error:
        raise ImportError(
            f"this needs the package {module.split('.')[0]}, which cannot be imported ({error}); "
            f'in the tsss source folder, run: pip install ".[{extra}]"'
        ) from error
