"""Sources whose pixel size changes."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import log
from smartem_lib.readers.layouts.source import Sections, SourceTile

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


def oblong_pixels(sections: Sections) -> dict[str, float]:
    """A pixel's height over its width, for each section whose header says that they differ."""
    ratios = {}
    for name, (first, *_) in sections.items():
        header = first.page.header()
        ratio = header.row_nm / header.pixel_nm if header.row_nm and header.pixel_nm else 1
        if max(ratio, 1 / ratio) > _MOST_RESAMPLING:
            raise SmartEMError(
                f"{first.page.path}: its pixels are {header.pixel_nm:g} x {header.row_nm:g} nm by "
                f"{header.source}, which is too far from square. Correct that, or reslice it."
            )
        if max(ratio, 1 / ratio) > SAME_SIZE and not first.rescan:
            ratios[name] = ratio
    return ratios
