"""How a tile layout is plugged in, ours, and which one a source has."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from smartem_lib.config.plugins import Plugin
from smartem_lib.core.errors import SmartEMError
from smartem_lib.readers.containers.formats import is_container
from smartem_lib.readers.layouts import atlas, coordinates, maps, plain, reference, sbemimage
from smartem_lib.readers.layouts.source import Hints, Layout


@dataclass(frozen=True, kw_only=True)
class LayoutPlugin(Plugin):
    """A way in which tiles are stored, for the entry point group `smartem.layouts`.

    `read` takes the source's path and the user's `Hints`, whose `options` are the layout's own.
    It returns a `Layout`, or None if the files are not in this layout.

    >>> "maps" in LayoutPlugin.names()
    True
    """

    entry_point_group = "smartem.layouts"
    read: Callable[[Path, Hints], Layout | None]
    rank: int = 0
    """Layouts are tried from the lowest rank up, so those that fit nearly anything rank high."""


REFERENCE = LayoutPlugin(read=reference.read_reference, rank=1)
SBEMIMAGE = LayoutPlugin(read=sbemimage.read_sbemimage, options=sbemimage.Options, rank=2)
FEABAS = LayoutPlugin(read=coordinates.read_feabas, rank=3)
MAPS = LayoutPlugin(read=maps.read_maps, rank=4)
ATLAS = LayoutPlugin(read=atlas.read_atlas, rank=4)
GRID = LayoutPlugin(read=plain.read_named_grid, rank=5)
STACK = LayoutPlugin(read=plain.read_stack, rank=6)


def detect(
    path: Path, hints: Hints, layout: str | None, options: Mapping[str, Any]
) -> tuple[str, Layout]:
    if not path.exists() and not any(parent.is_file() for parent in path.parents):
        raise SmartEMError(f"{path}: does not exist. Check the path.")
    if options and not layout:
        raise SmartEMError("--option belongs to a layout. Name that with --layout.")
    if hints.pattern and (layout := layout or "grid") != "grid":
        raise SmartEMError(f"--pattern does not apply to the layout `{layout}`. Leave one out.")
    names = [layout] if layout else LayoutPlugin.names()
    plugins = {name: LayoutPlugin.named(name, "--layout") for name in names}
    for name, plugin in sorted(plugins.items(), key=lambda item: item[1].rank):
        needs_options = any(field.is_required() for field in plugin.options.model_fields.values())
        # A volume's many chunks are no tiles, and searching them would take long.
        is_own_search = plugin in (MAPS, ATLAS) and is_container(path)
        if not layout and (needs_options or is_own_search):
            continue
        if source := plugin.read(path, replace(hints, options=plugin.checked(options, "--option"))):
            return name, source
    raise SmartEMError(
        f"{path}: does not have the layout `{layout}`. Leave out --layout to detect it."
    )
