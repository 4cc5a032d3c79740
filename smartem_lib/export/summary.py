"""summary.json and the tables of tiles and seams."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib import __version__
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import read_record, write_record
from smartem_lib.evaluate.neurons import score_neurons
from smartem_lib.register.stack import read_alignment, unmatched
from smartem_lib.segment.neurons import neurons_of
from smartem_lib.segment.tally import add_up
from smartem_lib.store.raw import MosaicRecord
from smartem_lib.store.results import Results
from smartem_lib.store.tables import load_table, publish_table, read_parts, write_table


def all_seams(results: Results, mosaics: Iterable[str]) -> pd.DataFrame:
    tables = [load_table(results.work(name, "seams.parquet")) for name in mosaics]
    # The table of an earlier release does not say where there is tissue.
    filled = (table.assign(has_tissue=table.get("has_tissue", table.matched)) for table in tables)
    return pd.concat(filled, ignore_index=True)


def publish_seams(
    results: Results, mosaics: Iterable[str], required: Sequence[str], min_matched_share: float
) -> dict[str, Any]:
    """Of the `required` mosaics' seams with tissue, enough must have matched."""
    seams = all_seams(results, mosaics)
    judged = seams[seams.has_tissue & seams.section.isin(required)]
    counts = judged.groupby("section", sort=False).matched.agg(["sum", "size"])
    if len(failed := counts[counts["sum"] < min_matched_share * counts["size"]]):
        listed = ", ".join(f"{name} ({n} of {of})" for name, n, of in failed[:8].itertuples())
        raise SmartEMError(
            f"Too few of the seams with tissue matched in {len(failed)} section(s): {listed}. "
            "If the tiles' places or overlap are wrong, import again, or raise stitch.search. If "
            "the sections are spoilt, list them in align.bad_sections. To place the tiles as "
            "planned all the same, set stitch.min_matched_share to 0."
        )
    write_table(results.qc("seams"), seams)
    figures = {"seams": len(seams), "unmatched_seams": int((~seams.matched).sum())}
    return figures | {"seam_residual_px": _known(seams.residual_px.median())}


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def _tile_table(mosaics: Sequence[MosaicRecord]) -> pd.DataFrame:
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


def publish_summary(
    results: Results,
    mosaics: Sequence[MosaicRecord],
    usable: Sequence[str],
    source: str | None,
    model_digests: Mapping[str, str],
    with_synapses: bool,
    with_truth: bool,
) -> None:
    """`source` is the driver that took the scans."""
    tiles = _tile_table(mosaics)
    publish_table(results.table("tiles"), tiles)
    alignment = read_alignment(results)
    beam_seconds = tiles.beam_seconds.sum(skipna=False)
    summary = {
        "smartem_version": __version__,
        "source": source,
        "sections": len({mosaic.index for mosaic in mosaics}),
        "tiles": len(tiles),
        "flagged_tiles": int((tiles["flags"] != "").sum()),
        "effective_dwell_ns": _known(round(beam_seconds * 1e9 / tiles.pixels.sum(), 6)),
        "beam_seconds": _known(beam_seconds),
        "wall_seconds": _known(tiles.wall_seconds.sum(skipna=False)),
        **read_record(results.record("seams"))["figures"],
        "unmatched_sections": len(unmatched(alignment)),
        "align_residual_px": _known(alignment.residual_px.median()),
        "neurons": read_record(results.record("agglomerate"))["neurons"],
    }
    if mosaics[0].region:
        regions = pd.concat(load_table(results.work(name, "region.parquet")) for name in usable)
        write_table(results.qc("regions"), regions)
        summary["unmatched_regions"] = int((~regions.matched).sum())
    if with_synapses:
        summary |= read_record(results.record("connectome"))["figures"]
    if with_truth:
        summary |= read_record(results.record("truth"))["errors"]
        summary |= _scores_against_truth(results)
    summary["model_sha256"] = dict(model_digests)
    write_record(results.root / "summary.json", summary)


def _scores_against_truth(results: Results) -> dict[str, float]:
    by_plane = [
        add_up([part.assign(id=neurons_of(results, part.id.to_numpy()))], ["label", "id"])
        for part in read_parts(results.graph("truth"))
    ]
    if not by_plane:
        return {}
    overlaps = add_up(by_plane, ["label", "id"])
    neurons = np.unique(overlaps.id)
    return score_neurons(overlaps, neurons, neurons)
