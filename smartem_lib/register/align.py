"""Solving the alignment, and fixing the volume frame."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.config.analysis import Align
from smartem_lib.core.geometry import Box, Warp, apply_affine, fit_affine, fit_rigid
from smartem_lib.core.progress import log
from smartem_lib.register import engine
from smartem_lib.register.montage import Montage
from smartem_lib.register.pair import Matches
from smartem_lib.register.relax import Pose, Sheet, align_stack
from smartem_lib.register.stack import save_alignment, unmatched
from smartem_lib.register.thumbnail import read_mask
from smartem_lib.store.arrays import load_arrays
from smartem_lib.store.results import Results
from smartem_lib.store.tables import write_table

_NODES_PER_MESH_CELL = 2


def align_montages(
    results: Results,
    montages: Sequence[Montage],
    root: str | None,
    folds: Path | None,
    settings: Align,
) -> Box:
    """Store each one's alignment and the table of them all, and return the volume frame."""
    z_of = {montage.mosaic.name: montage.mosaic.index for montage in montages}
    sheets, pixel_nm = [], montages[0].mosaic.pixel_nm
    for montage in montages:
        name, box = montage.mosaic.name, montage.box
        stored = load_arrays(results.work(name, "match.npz.zst"))
        partner_z = z_of.get(str(stored.pop("partner")))
        sheets.append(
            Sheet(z_of[name], box, read_mask(folds, name, box), partner_z, Matches(**stored))
        )
    root_z = z_of[root] if root else sheets[0].z
    outward = sorted(sheets, key=lambda sheet: (sheet.z < root_z, abs(sheet.z - root_z)))
    poses = align_stack(outward, pixel_nm, settings, hold_first=bool(root))

    frame = Box.around(np.concatenate([pose.target for pose in poses.values()]).round(3))
    for name, z in z_of.items():
        poses[z].target = poses[z].target - frame.origin
        warp = inverse_warp(poses[z], Box.of(frame.shape), settings.mesh_nm / pixel_nm)
        save_alignment(results, name, warp)
    table = _alignment_table(sheets, poses, {z: name for name, z in z_of.items()})
    table["root"] = table.z == root_z
    write_table(results.qc("alignment"), table)
    for name in unmatched(table).section:
        log.warning("%s: matches no other section, so it is placed by its stage position.", name)
    return Box.of(frame.shape)


def inverse_warp(pose: Pose, frame: Box, mesh_px: float) -> Warp:
    """The map from `frame` back to the section."""
    box, lattice = frame.padded_lattice(max(round(mesh_px / _NODES_PER_MESH_CELL), 4))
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
