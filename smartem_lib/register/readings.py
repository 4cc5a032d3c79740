"""Which reading of a tile layout is right, as its overlaps tell."""

from pathlib import Path

from smartem_lib.config.analysis import Stitch
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import neighbouring_pairs
from smartem_lib.readers.layouts.source import Layout, Sections

_SEAMS_TRIED = 12


def choose_reading(path: Path, source: Layout) -> Sections:
    first = next(iter(source.readings.values()))
    if not any(first.values()):
        raise SmartEMError(f"{path}: lists no tiles. Check that the acquisition got under way.")
    if len(source.readings) == 1 or all(len(tiles) == 1 for tiles in first.values()):
        return first
    scores = {name: _matching_seams(sections) for name, sections in source.readings.items()}
    best, runner_up = sorted(scores, key=scores.__getitem__, reverse=True)[:2]
    if scores[best] <= 2 * scores[runner_up]:
        raise SmartEMError(
            f"{path}: the overlaps do not show which is right: {' or '.join(scores)}. "
            "Say which, check --overlap, or give positions in FEABAS coordinate files."
        )
    return source.readings[best]


def _matching_seams(sections: Sections) -> int:
    from smartem_lib.register.seams import match_seam

    tiles = max(sections.values(), key=len)
    pairs = neighbouring_pairs([tile.box for tile in tiles])
    tried = [(tiles[a], tiles[b]) for a, b in pairs[:: len(pairs) // _SEAMS_TRIED + 1]]
    seams = (match_seam([a.page.read(), b.page.read()], [a.box, b.box], Stitch()) for a, b in tried)
    return sum(len(seam.first) > 0 for seam in seams)
