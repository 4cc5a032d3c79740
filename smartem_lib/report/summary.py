"""The figures of a run, and its table of tiles."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib.core.errors import MEND
from smartem_lib.core.files import read_record
from smartem_lib.core.version import __version__
from smartem_lib.metrics.neurons import score_neurons
from smartem_lib.register.quality import unmatched
from smartem_lib.segment.tally import add_up
from smartem_lib.store import columns
from smartem_lib.store.graph import Assignment
from smartem_lib.store.raw import MosaicRecord
from smartem_lib.store.tables import load_table, read_parts, row_count


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def tile_table(mosaics: Iterable[MosaicRecord]) -> pd.DataFrame:
    rows = [
        {
            "section": mosaic.name,
            "tile": tile.name,
            "pixels": tile.box.area,
            **tile.model_dump(
                include={"beam_seconds", "wall_seconds", "rescanned_share", "sha256"}
            ),
            "flags": " ".join(tile.flags),
        }
        for mosaic in mosaics
        for tile in mosaic.tiles
    ]
    return pd.DataFrame(rows).astype({"beam_seconds": float, "wall_seconds": float})


def acquisition_figures(tiles: pd.DataFrame, sections: int, source: str) -> dict[str, Any]:
    """`source` is the driver that took the scans."""
    beam_seconds = tiles.beam_seconds.sum(skipna=False)
    return {
        "smartem_version": __version__,
        "source": source,
        "sections": sections,
        "tiles": len(tiles),
        "flagged_tiles": int((tiles["flags"] != "").sum()),
        "effective_dwell_ns": _known(round(beam_seconds * 1e9 / tiles.pixels.sum(), 6)),
        "beam_seconds": _known(beam_seconds),
        "wall_seconds": _known(tiles.wall_seconds.sum(skipna=False)),
    }


def registration_figures(seams: Path, alignment: Path, regions: Path | None) -> dict[str, Any]:
    pairs, sections = load_table(seams, columns.SEAMS), load_table(alignment, columns.ALIGNMENT)
    figures = {
        "seams": len(pairs),
        "unmatched_seams": int((~pairs.matched).sum()),
        "seam_residual_px": _known(pairs.residual_px.median()),
        "unmatched_sections": len(unmatched(sections)),
        "spoiled_sections": int((sections.get("sound_share", np.ones(1)) < 1).sum()),
        "align_residual_px": _known(sections.residual_px.median()),
    }
    if regions:
        figures["unmatched_regions"] = int((~load_table(regions, columns.REGIONS).matched).sum())
    return figures


def connectome_figures(synapses: Path, autapses: Path, connections: Path) -> dict[str, int]:
    listed = load_table(synapses, columns.SYNAPSES)
    return {
        "synapses": len(listed),
        "autapses": row_count(autapses),
        "synapses_without_partner": int(((listed.pre == 0) | (listed.post == 0)).sum()),
        "connections": row_count(connections),
    }


def truth_figures(errors: Path, truth: Path, assignment: Assignment) -> dict[str, float]:
    """Against what the simulator knows."""
    figures = read_record(errors, remedy=MEND)
    by_plane = [
        # The sums leave out no row, so supervoxels without a neuron count as one.
        add_up([part.assign(id=assignment.of(part.id))], ["label", "id"])
        for part in read_parts(truth, columns.TRUTH)
    ]
    if not by_plane:
        return figures
    overlaps = add_up(by_plane, ["label", "id"])
    neurons = np.unique(overlaps.id)
    return figures | score_neurons(overlaps, neurons, neurons)
