"""summary.json and the tables of tiles and seams."""

import math
from typing import Any

import pandas as pd

from smartem_lib import __version__
from smartem_lib.core.files import file_digest, read_record, write_record
from smartem_lib.evaluate.neurons import score_neurons
from smartem_lib.pipeline.job import Job
from smartem_lib.register.stack import read_alignment, unmatched
from smartem_lib.store.raw import RawStore
from smartem_lib.store.tables import load_table, publish_table, write_table


def seams_stage(job: Job) -> dict[str, Any]:
    tables = [
        load_table(job.project.work(name, "seams.parquet")) for name in job.params["sections"]
    ]
    seams = pd.concat(tables, ignore_index=True)
    write_table(job.project.results / "qc" / "seams.csv", seams)
    figures = {"seams": len(seams), "unmatched_seams": int((~seams.matched).sum())}
    return {"figures": figures | {"seam_residual_px": _known(seams.residual_px.median())}}


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def _tile_table(job: Job) -> pd.DataFrame:
    rows = [
        {
            "section": section.name,
            "tile": tile.name,
            "pixels": tile.box.area,
            **tile.model_dump(
                include={"beam_seconds", "wall_seconds", "rescanned_share", "sha256"}
            ),
            "flags": " ".join(tile.flags),
        }
        for section in job.sections
        for tile in section.tiles
    ]
    return pd.DataFrame(rows).astype({"beam_seconds": float, "wall_seconds": float})


def summary_stage(job: Job) -> None:
    project, work = job.project, job.project.results / "work"
    tiles = _tile_table(job)
    publish_table(project.table("tiles"), tiles)
    alignment = read_alignment(project)
    acquisition = RawStore(project.raw).read_acquisition()
    beam_seconds = tiles.beam_seconds.sum(skipna=False)
    summary = {
        "smartem_version": __version__,
        "source": acquisition.settings["microscope"]["driver"] if acquisition else None,
        "sections": len({section.index for section in job.sections}),
        "tiles": len(tiles),
        "flagged_tiles": int((tiles["flags"] != "").sum()),
        "effective_dwell_ns": _known(round(beam_seconds * 1e9 / tiles.pixels.sum(), 6)),
        "beam_seconds": _known(beam_seconds),
        "wall_seconds": _known(tiles.wall_seconds.sum(skipna=False)),
        **read_record(work / "seams.json")["figures"],
        "unmatched_sections": len(unmatched(alignment)),
        "align_residual_px": _known(alignment.residual_px.median()),
        "neurons": read_record(work / "agglomerate.json")["neurons"],
    }
    if job.sections[0].region:
        regions = pd.concat(
            load_table(project.work(name, "region.parquet")) for name in job.params["usable"]
        )
        write_table(project.results / "qc" / "regions.csv", regions)
        summary["unmatched_regions"] = int((~regions.matched).sum())
    if job.config.synapses.enabled:
        summary |= read_record(work / "connectome.json")["figures"]
    if job.params["has_truth"]:
        summary |= read_record(work / "truth.json")["errors"]
        truth, assigned = (load_table(project.graph(name)) for name in ("truth", "assignment"))
        if len(truth):
            summary |= score_neurons(truth, assigned.id.to_numpy(), assigned.neuron.to_numpy())
    summary["model_sha256"] = {
        name: file_digest(path) for name, (path, _) in project.models().items()
    }
    write_record(project.results / "summary.json", summary)
