"""Sources whose pixel size changes."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import log
from smartem_lib.readers.layouts.source import SourceTile

SAME_SIZE = 1.01
_MOST_RESAMPLING = 4.5


def common_size(source: Path, sizes_nm: Iterable[float]) -> float:
    """The pixel size of most tiles, or the finest of a tie. The others are to be resampled."""
    counts = Counter(sizes_nm)
    common = max(counts, key=lambda size: (counts[size], -size))
    listed = ", ".join(f"{size:g}" for size in sorted(counts))
    if max(counts) > _MOST_RESAMPLING * min(counts):
        raise SmartEMError(
            f"{source}: its pixel sizes ({listed} nm) differ too much to be resampled to one. "
            "Import each into its own project."
        )
    if max(counts) > SAME_SIZE * min(counts):
        log.warning("The pixel sizes differ (%s nm). All are resampled to %g nm.", listed, common)
    return common


def at_size(tile: SourceTile, own_nm: float, common_nm: float) -> SourceTile:
    factor = own_nm / common_nm
    return tile if max(factor, 1 / factor) <= SAME_SIZE else tile.scaled(factor)
