"""Scoring a simulated run against what the simulator knows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib.geometry import Box, Warp, apply_affine, fit_rigid
from smartem_lib.job import Job
from smartem_lib.microscope.truth import Truth
from smartem_lib.register.montage import Montage
from smartem_lib.register.stack import load_alignment
from smartem_lib.resample import nearest, pixel_map
from smartem_lib.segment.neurons import graph_path
from smartem_lib.segment.tally import add_up, tally
from smartem_lib.store.tables import write_table
from smartem_lib.store.volume import Volume
from smartem_lib.wafer.grid import Section, plan_sections

_SAMPLES = (24, 24)


@dataclass(frozen=True)
class TrueSection:
    """Leads from the volume frame, through our transforms, to the place in the specimen."""

    truth: Truth
    planned: Section
    alignment: Warp
    stitched_to_true: np.ndarray
    stitch_errors_px: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        in_section = apply_affine(self.stitched_to_true, self.alignment(points))
        return self.truth.section_to_specimen(self.planned)(in_section)


def true_sections(job: Job) -> list[TrueSection]:
    truth, plan, sections = Truth.of(job.project), plan_sections(job.project), []
    for record in job.sections:
        planned, tiles = plan[record.index], Montage.load(job.project, record).tiles
        points = Box.of(planned.tile_shape).lattice(3, 3).reshape(-1, 2)
        stitched = np.concatenate([tile.to_section(points) for tile in tiles])
        true = np.concatenate(
            [points + truth.tile_origin(planned, t.ref.box.centre) for t in tiles]
        )
        rigid = fit_rigid(stitched, true)
        errors_px = np.linalg.norm(apply_affine(rigid, stitched) - true, axis=1)
        sections.append(
            TrueSection(truth, planned, load_alignment(job.project, record.name), rigid, errors_px)
        )
    return sections


def specimen_positions_px(sections: Sequence[TrueSection], frame: Box) -> np.ndarray:
    """(section, point, 2): what each section shows at the same points of the volume."""
    points = frame.grow(-min(frame.shape) // 10).lattice(*_SAMPLES).reshape(-1, 2)
    scale = sections[0].truth.specimen.pixel_nm / sections[0].planned.pixel_nm
    return np.array([section(points) for section in sections]) * scale


def disagreement_px(positions: np.ndarray) -> float:
    """The median distance from where the stack as a whole shows a point. Shear counts in full."""
    return float(np.median(np.linalg.norm(positions - positions.mean(axis=0), axis=-1)))


def truth_stage(job: Job) -> dict[str, Any]:
    sections, supervoxels = true_sections(job), Volume(job.project.volume("supervoxels"))
    blocks = [(section, box) for section in sections for box in supervoxels.blocks()]
    tables = job.workers.map(partial(_label_overlaps, supervoxels), blocks, "truth")
    write_table(graph_path(job.project, "truth"), add_up(tables, ["label", "id"]))
    errors = {
        "stitch_error_px": float(np.median(np.concatenate([s.stitch_errors_px for s in sections])))
    }
    if len(sections) > 1:
        errors["align_error_px"] = disagreement_px(
            specimen_positions_px(sections, supervoxels.box())
        )
    return {"errors": errors}


def _label_overlaps(supervoxels: Volume, block: tuple[TrueSection, Box]) -> pd.DataFrame:
    section, box = block
    positions, source = pixel_map(section, box)
    labels = nearest(section.truth.specimen.labels(section.planned.index, source), positions)
    return tally({"label": labels, "id": supervoxels.read(section.planned.index, box)})
