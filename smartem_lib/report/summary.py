"""The figures of a run, and its table of tiles."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib.core.errors import MEND
from smartem_lib.core.files import read_record
from smartem_lib.core.stripes import parted_from_stripes
from smartem_lib.core.version import __version__
from smartem_lib.metrics.neurons import expected_run_length_nm, score_neurons
from smartem_lib.register.findings import NOTABLE_SHARE
from smartem_lib.register.quality import unmatched
from smartem_lib.segment.tally import add_up
from smartem_lib.store import columns
from smartem_lib.store.graph import Assignment, plane_of, section_nodes
from smartem_lib.store.raw import MosaicRecord
from smartem_lib.store.tables import load_table, read_parts, row_count
from smartem_lib.store.tiles import Mosaics

_LEAST_PROFILE_NM2 = 60**2
_SAMPLED_TILES = 3


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def tile_table(mosaics: Iterable[MosaicRecord]) -> pd.DataFrame:
    rows = [
        {
            "section": mosaic.name,
            "tile": tile.name,
            "pixels": tile.box.area,
            **tile.model_dump(
                include={"beam_seconds", "wall_seconds", "rescanned_share", "noise", "sha256"}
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
        "rescanned_share": float(np.average(tiles.rescanned_share, weights=tiles.pixels)),
        "beam_seconds": _known(beam_seconds),
        "wall_seconds": _known(tiles.wall_seconds.sum(skipna=False)),
    }


def scan_figures(mosaics: Mosaics) -> dict[str, Any]:
    """From the middle tiles of a few sections."""
    names = list(mosaics.z)[:: len(mosaics.z) // _SAMPLED_TILES + 1]
    middles = [(tiles := mosaics.tiles(mosaics[name]))[len(tiles) // 2] for name in names]
    waves = [wave for tile in middles for wave in parted_from_stripes(tile.scans().scan)[1][:1]]
    figures: dict[str, Any] = {"tile_shape_px": min(middles, key=lambda t: t.pixel_nm).box.shape}
    if waves:
        figures["stripe_spacing_px"] = float(np.median([wave.spacing_px for wave in waves]))
    if any(mosaics[name].tiles[0].drift for name in mosaics.z) and (
        choice := mosaics.store.read_choice()
    ):
        figures["chosen_schedule"] = choice["schedule"]
    return figures


def registration_figures(seams: Path, alignment: Path, regions: Path | None) -> dict[str, Any]:
    pairs, sections = load_table(seams, columns.SEAMS), load_table(alignment, columns.ALIGNMENT)
    masked_share = 1 - sections.get("sound_share", np.ones(1))
    figures = {
        "seams": len(pairs),
        "unmatched_seams": int((~pairs.matched).sum()),
        "seam_residual_px": _known(pairs.residual_px.median()),
        "unmatched_sections": len(unmatched(sections)),
        "spoiled_sections": int((masked_share > NOTABLE_SHARE).sum()),
        "align_residual_px": _known(sections.residual_px.median()),
    }
    if regions:
        figures["unmatched_regions"] = int((~load_table(regions, columns.REGIONS).matched).sum())
    return figures


def neuron_figures(neurons: Path, queue: Path) -> dict[str, Any]:
    table = load_table(neurons, columns.NEURONS)
    is_fragment = table.get("is_fragment", table.voxels < 0)
    shares = table.voxels / table.voxels.sum()
    return {
        "neurons": len(table),
        "whole_neurons": int((~is_fragment).sum()),
        "fragments": int(is_fragment.sum()),
        "volume_um3": float(table.volume_um3.sum()),
        "fragment_volume_share": float(shares[is_fragment].sum()),
        "largest_neuron_share": float(shares.max()),
        "queue_expected_errors": float(np.sum(load_table(queue).get("chance", 0))),
    }


def skeleton_figures(placed: Path, clusters: Assignment) -> dict[str, float]:
    """Before any join by skeleton, which would make the figures perfect."""
    traced = load_table(placed, columns.SKELETON_NODES).query("id > 0")
    run_nm = expected_run_length_nm(traced.assign(neuron=clusters.of(traced.id)))
    nodes = traced[["id"]].assign(label=traced.skeleton + 1, pixels=1)
    scores = {f"skeleton_{name}": own for name, own in label_figures([nodes], clusters).items()}
    return scores | {"expected_run_length_um": run_nm / 1000}


def label_figures(overlaps: Iterable[pd.DataFrame], assignment: Assignment) -> dict[str, float]:
    """Each part has the `pixels` that a supervoxel's `id` shares with a `label`."""
    # The sums leave out no row, so supervoxels without a neuron count as one.
    parts = [add_up([part.assign(id=assignment.of(part.id))], ["label", "id"]) for part in overlaps]
    if not parts:
        return {}
    by_neuron = add_up(parts, ["label", "id"])
    return score_neurons(by_neuron, *[np.unique(by_neuron.id)] * 2)


def audit_figures(estimates: Path) -> dict[str, Any]:
    audit = read_record(estimates, remedy=MEND)
    own = ("precision", "recall", "wired") if audit["is_of_this_result"] else ()
    return {"audit": audit} | {
        f"audit_{name}": audit[name]["value"] for name in own if name in audit
    }


def connectome_figures(
    synapses: Path, autapses: Path, connections: Path, volume_um3: float
) -> dict[str, float | None]:
    listed = load_table(synapses, columns.SYNAPSES)
    on_spine = listed.on_spine.astype(float).mean() if "on_spine" in listed else math.nan
    lone, within = int(((listed.pre == 0) | (listed.post == 0)).sum()), row_count(autapses)
    return {
        "synapses": len(listed),
        "synapses_per_um3": len(listed) / volume_um3,
        "on_spine_share": _known(on_spine),
        "autapses": within,
        "synapses_without_partner": lone,
        "unpaired_share": (lone + within) / max(len(listed) + within, 1),
        "connections": row_count(connections),
    }


def truth_figures(
    errors: Path,
    truth: Path,
    assignment: Assignment,
    supervoxels: Path,
    voxel_nm: tuple[float, float],
) -> dict[str, float]:
    """Against what the simulator knows."""
    figures = read_record(errors, remedy=MEND)
    if not (scores := label_figures(read_parts(truth, columns.TRUTH), assignment)):
        return figures
    parts = read_parts(truth, columns.TRUTH)
    nodes = pd.concat(_true_nodes(part, assignment, supervoxels, voxel_nm) for part in parts)
    nodes["parent"] = nodes.groupby("skeleton").node.shift(fill_value=-1)
    figures["expected_run_length_um"] = expected_run_length_nm(nodes) / 1000
    figures["best_run_length_um"] = (
        expected_run_length_nm(nodes.assign(neuron=nodes.skeleton)) / 1000
    )
    return figures | scores


def _true_nodes(
    overlaps: pd.DataFrame, assignment: Assignment, supervoxels: Path, voxel_nm: tuple[float, float]
) -> pd.DataFrame:
    """One for each true neuron in this section: its centre, and the neuron with most of it."""
    z = int(plane_of(overlaps.id[:1])[0])
    rows = overlaps.merge(section_nodes(supervoxels, z)[["id", "y", "x"]])
    rows = rows.assign(
        neuron=assignment.of(rows.id), y=rows.y * rows.pixels, x=rows.x * rows.pixels
    )
    sums = rows.groupby("label")[["y", "x", "pixels"]].sum()
    pieces = add_up([rows[["label", "neuron", "pixels"]]], ["label", "neuron"]).sort_values(
        "pixels"
    )
    nodes = sums[["y", "x"]].div(sums.pixels, axis=0) * voxel_nm[1]
    nodes = nodes.assign(z=z * voxel_nm[0], node=z, neuron=pieces.groupby("label").neuron.last())
    # No tracer would put a node into a sliver, and it would count its host as a merge.
    is_traceable = sums.pixels * voxel_nm[1] ** 2 >= _LEAST_PROFILE_NM2
    return nodes[is_traceable].reset_index(names="skeleton")
