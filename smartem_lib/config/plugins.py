"""Drivers, policies and tile layouts are found by entry point, and bring their own settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from typing import Any, ClassVar, Self

from pydantic import ValidationError

from smartem_lib.config.group import Group
from smartem_lib.core.errors import SmartEMError


@dataclass(frozen=True, kw_only=True)
class Plugin:
    entry_point_group: ClassVar[str]
    options: type[Group] = Group
    """The model of its own settings. Without one, it takes none."""

    @classmethod
    def names(cls) -> list[str]:
        return sorted(_entry_points(cls.entry_point_group))

    @classmethod
    def named(cls, name: str, place: str) -> Self:
        """`place` says where the user chose it."""
        installed = _entry_points(cls.entry_point_group)
        if name not in installed:
            raise SmartEMError(
                f"{place}: '{name}' is not installed. Choose one of {', '.join(cls.names())}, or "
                "install the package that provides it."
            )
        try:
            plugin = installed[name].load()
        except Exception as error:  # Another package's code can fail in any way.
            raise SmartEMError(
                f"{place}: '{name}' cannot be loaded ({error}). Reinstall its package."
            ) from error
        if not isinstance(plugin, cls):
            raise SmartEMError(
                f"{place}: '{name}' is no smartem_lib.{cls.__name__}. Report that to its author."
            )
        return plugin

    def checked(self, values: Mapping[str, Any], place: str) -> Any:
        """`values` as an instance of `options`."""
        try:
            return self.options.model_validate(values)
        except ValidationError as error:
            problems = "; ".join(
                f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}"
                for problem in error.errors()
            )
            known = ", ".join(self.options.model_fields) or "none"
            raise SmartEMError(f"{place}: {problems}. Its options are: {known}.") from error


@cache
def _entry_points(group: str) -> dict[str, Any]:
    return {point.name: point for point in entry_points(group=group)}
