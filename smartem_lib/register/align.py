"""The stage that solves the alignment and fixes the volume frame."""

import math
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.geometry import Box, Warp, apply_affine, fit_affine, fit_rigid
from smartem_lib.core.progress import log
from smartem_lib.pipeline.job import Job
from smartem_lib.register import engine
from smartem_lib.register.montage import Montage
from smartem_lib.register.pair import Matches
from smartem_lib.register.relax import Pose, Sheet, align_stack
from smartem_lib.register.stack import save_alignment, unmatched
from smartem_lib.register.thumbnail import read_fold_mask
from smartem_lib.store.arrays import load_arrays
from smartem_lib.store.tables import write_table

_NODES_PER_MESH_CELL = 2


def align_stage(job: Job) -> dict[str, Any]:
    project, settings, pixel_nm = job.project, job.config.align, job.sections[0].pixel_nm
    z_of = {section.name: section.index for section in job.sections}
    sheets = []
    for section in job.sections:
        stored = load_arrays(project.work(section.name, "match.npz.zst"))
        partner_z, box = z_of.get(str(stored.pop("partner"))), Montage.load(project, section).box
        folds = read_fold_mask(project, section.name, box)
        sheets.append(Sheet(section.index, box, folds, partner_z, Matches(**stored)))
    root_z = z_of[job.params["root"] or job.sections[0].name]
    outward = sorted(sheets, key=lambda sheet: (sheet.z < root_z, abs(sheet.z - root_z)))
    poses = align_stack(outward, pixel_nm, settings, hold_first=bool(job.params["root"]))

    frame = Box.around(np.concatenate([pose.target for pose in poses.values()]).round(3))
    spacing = max(round(settings.mesh_nm / pixel_nm / _NODES_PER_MESH_CELL), 4)
    for section in job.sections:
        pose = poses[section.index]
        pose.target = pose.target - frame.origin
        save_alignment(project, section.name, _inverse_warp(pose, Box.of(frame.shape), spacing))
    table = _alignment_table(sheets, poses, {z: name for name, z in z_of.items()})
    table["root"] = table.z == root_z
    write_table(project.results / "qc" / "alignment.csv", table)
    for name in unmatched(table).section:
        log.warning("%s: matches no other section, so it is placed by its stage position.", name)
    depth = max(job.sections[-1].index, job.params["last_z"]) + 1
    aligned = {"shape": [depth, *frame.shape], "pixel_nm": pixel_nm}
    if not job.sections[0].region:
        return aligned
    fine_nm = job.config.imaging.pixel_nm
    fine_shape = [math.ceil(side * pixel_nm / fine_nm) for side in frame.shape]
    return {"shape": [depth, *fine_shape], "pixel_nm": fine_nm, OVERVIEW: aligned}


def _inverse_warp(pose: Pose, frame: Box, spacing: int) -> Warp:
    box, lattice = frame.padded_lattice(spacing)
    affine = fit_affine(pose.target, pose.source)
    straight = apply_affine(affine, lattice)
    mapped = engine.interpolate_between(apply_affine(affine, pose.target), pose.source, straight)
    return Warp(affine, box, mapped - straight)


def _alignment_table(
    sheets: list[Sheet], poses: dict[int, Pose], names: dict[int, str]
) -> pd.DataFrame:
    def placed(z: int, points: np.ndarray) -> np.ndarray:
        return engine.interpolate_between(poses[z].source, poses[z].target, points)

    rows = []
    for sheet in sheets:
        pose, residual_px = poses[sheet.z], np.nan
        rigid = fit_rigid(pose.source, pose.target)
        if sheet.partner_z is not None:
            gaps = placed(sheet.partner_z, sheet.matches.first) - placed(
                sheet.z, sheet.matches.second
            )
            residual_px = np.median(np.linalg.norm(gaps, axis=1))
        rows.append(
            {
                "section": names[sheet.z],
                "z": sheet.z,
                "matched": sheet.partner_z is not None,
                "partner": "" if sheet.partner_z is None else names[sheet.partner_z],
                "matches": len(sheet.matches.first),
                "residual_px": residual_px,
                "rotation_deg": np.degrees(np.arctan2(rigid[1, 0], rigid[0, 0])),
                "deformation_px": np.median(
                    np.linalg.norm(pose.target - apply_affine(rigid, pose.source), axis=1)
                ),
            }
        )
    return pd.DataFrame(rows)
