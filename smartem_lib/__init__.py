"""Machine-learning-guided electron microscopy for connectomics.

The commands, workflow targets, config keys, stored formats and the names in `__all__` are
public. The modules of this package are internal and may change in any release.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.version import __version__

# Each name is loaded at its first use, so that importing the package takes no time.
_HOMES = {
    "Imaging": "config.imaging",
    "ScannedTile": "acquire.scanning",
    "scan_tile": "acquire.scanning",
    "agglomerate_segments": "segment.arrays",
    "segment_image": "segment.arrays",
    "align_sections": "register.arrays",
    "stitch_tiles": "register.arrays",
    "variation_of_information": "metrics.vi",
    "OpenedProject": "project.opened",
    "open_project": "project.opened",
    "filling_volume": "store.filling",
    "Group": "config.group",
    "DriverPlugin": "microscope.drivers",
    "Ledger": "microscope.protocol",
    "Microscope": "microscope.protocol",
    "MicroscopeFault": "microscope.protocol",
    "Scanner": "microscope.protocol",
    "check_driver": "project.examination",
    "PolicyPlugin": "acquire.policies",
    "Policy": "acquire.policy",
    "Request": "acquire.policy",
    "Scanned": "acquire.policy",
    "RankingPolicy": "acquire.ranking",
    "LayoutPlugin": "readers.layouts.detect",
    "Layout": "readers.layouts.source",
    "SourceTile": "readers.layouts.source",
}

if TYPE_CHECKING:
    from smartem_lib.acquire.policies import PolicyPlugin
    from smartem_lib.acquire.policy import Policy, Request, Scanned
    from smartem_lib.acquire.ranking import RankingPolicy
    from smartem_lib.acquire.scanning import ScannedTile, scan_tile
    from smartem_lib.config.group import Group
    from smartem_lib.config.imaging import Imaging
    from smartem_lib.metrics.vi import variation_of_information
    from smartem_lib.microscope.drivers import DriverPlugin
    from smartem_lib.microscope.protocol import Ledger, Microscope, MicroscopeFault, Scanner
    from smartem_lib.project.examination import check_driver
    from smartem_lib.project.opened import OpenedProject, open_project
    from smartem_lib.readers.layouts.detect import LayoutPlugin
    from smartem_lib.readers.layouts.source import Layout, SourceTile
    from smartem_lib.register.arrays import align_sections, stitch_tiles
    from smartem_lib.segment.arrays import agglomerate_segments, segment_image
    from smartem_lib.store.filling import filling_volume

__all__ = [
    "DriverPlugin",
    "Group",
    "Imaging",
    "Layout",
    "LayoutPlugin",
    "Ledger",
    "Microscope",
    "MicroscopeFault",
    "OpenedProject",
    "Policy",
    "PolicyPlugin",
    "RankingPolicy",
    "Request",
    "Scanned",
    "ScannedTile",
    "Scanner",
    "SmartEMError",
    "SourceTile",
    "__version__",
    "agglomerate_segments",
    "align_sections",
    "check_driver",
    "filling_volume",
    "open_project",
    "scan_tile",
    "segment_image",
    "snakefile",
    "stitch_tiles",
    "variation_of_information",
]


def snakefile() -> Path:
    """The workflow's Snakefile, for a Snakemake `module` or for `include:`.

    >>> snakefile().name
    'Snakefile'
    """
    from smartem_lib.core.files import packaged
    from smartem_lib.jobs.invocation import keep_default_target

    keep_default_target()
    return packaged("workflow") / "Snakefile"


if not TYPE_CHECKING:  # Otherwise a type checker would accept any name.

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'smartem_lib' has no attribute {name!r}")
        return getattr(import_module(f"smartem_lib.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
