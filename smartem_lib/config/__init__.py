"""The project's settings: one strict model, its reader and its writer."""

from importlib import import_module
from typing import Any

# Loaded at their first use, because a job needs only its own groups and starts sooner so.
_HOMES = {"Config": "model", "build_config": "read", "read_config": "read"}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
