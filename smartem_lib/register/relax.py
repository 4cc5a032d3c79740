"""Aligning a stack from its matches: rigidly first, then by relaxing one mesh for each section."""

from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import cv2
import numpy as np

from smartem_lib.config.analysis import Align
from smartem_lib.core.geometry import Box, apply_affine, fit_rigid, rotation
from smartem_lib.core.resample import nearest
from smartem_lib.register import engine
from smartem_lib.register.pair import Matches

_FOLD_STIFFNESS = 1e-3
_OUTLIER_NM = 60
_MIN_SECTIONS_FOR_DRIFT = 6
_DRIFT_SIGNIFICANCE = 3
_RIGID_DRIFT = 1.5
# Aligned cortex seems to move by a third of a section's thickness, from its slant alone.
_MOST_SLANT = 0.5
_NOTABLE_DRIFT_PX = 0.5


@dataclass(frozen=True)
class Sheet:
    """One section, as the relaxation sees it."""

    z: int
    box: Box
    folds: np.ndarray | None
    partner_z: int | None
    matches: Matches
    """From the partner's section frame to this one's."""


class AnySheet(Protocol):
    """A `Sheet`, or one that reads its folds and matches only when they are needed."""

    @property
    def z(self) -> int: ...
    @property
    def box(self) -> Box: ...
    @property
    def folds(self) -> np.ndarray | None: ...
    @property
    def partner_z(self) -> int | None: ...
    @property
    def matches(self) -> Matches: ...


class Pose(NamedTuple):
    """The vertices of a section's mesh, in its own frame and in the common one."""

    source: np.ndarray
    target: np.ndarray


class Drift(NamedTuple):
    """A steady movement of the picture from each section to the next."""

    px_per_section: float
    is_kept: bool

    def advice(self) -> str:
        moves = f"The picture moves steadily, by {self.px_per_section:.1f} px a section."
        if self.is_kept:
            return (
                f"{moves} That is left in, as tissue that runs obliquely. If it is the images "
                "that drift, as a block face does, set align.keep_drift to false."
            )
        return (
            f"{moves} That is taken out, as drift of the images. If it is the tissue that runs "
            "obliquely, set align.keep_drift to true."
        )


def align_stack(
    sheets: Sequence[AnySheet],
    pixel_nm: float,
    settings: Align,
    hold_first: bool = False,
    poses: MutableMapping[int, Pose] | None = None,
    on_drift: Callable[[Drift], None] = lambda drift: None,
    section_nm: float = 0,
) -> MutableMapping[int, Pose]:
    """Each chain of matched sections is aligned on its own, and stays where the stage put it.

    A sheet comes after its partner. With `hold_first`, the first is neither bent nor moved.
    The result goes into `poses`, and the sheets that it holds already stay where they are.
    `section_nm` helps to tell a drift from slanting tissue, where `keep_drift` is `auto`.
    """
    chains: dict[int, list[AnySheet]] = {}
    root: dict[int, int] = {}
    for sheet in sheets:
        root[sheet.z] = sheet.z if sheet.partner_z is None else root[sheet.partner_z]
        chains.setdefault(root[sheet.z], []).append(sheet)
    poses = {} if poses is None else poses
    for chain in chains.values():
        is_new = not any(sheet.z in poses for sheet in chain)
        is_held = hold_first and is_new and chain[0] is sheets[0]
        if is_held:
            poses.update(_relax(chain[:1], {}, pixel_nm, settings))
        _relax_in_windows(chain, poses, pixel_nm, settings)
        if is_new and (drift := _anchor(chain, poses, settings.keep_drift, section_nm / pixel_nm)):
            on_drift(drift)
        if is_held:
            back = fit_rigid(*poses[chain[0].z][::-1])
            for sheet in chain:
                source, target = poses[sheet.z]
                poses[sheet.z] = Pose(source, apply_affine(back, target))
    return poses


def _relax_in_windows(
    chain: list[AnySheet], poses: MutableMapping[int, Pose], pixel_nm: float, settings: Align
) -> None:
    """A window's last quarter is solved again with the next, so its free end leaves no mark."""
    by_z, free = {sheet.z: sheet for sheet in chain}, [s for s in chain if s.z not in poses]
    while free:
        window = free[: settings.window_sections]
        held = {z: poses[z] for s in window if (z := s.partner_z) is not None and z in poses}
        relaxed = _relax([*(by_z[z] for z in sorted(held)), *window], held, pixel_nm, settings)
        kept = window if window[-1] is free[-1] else window[: len(window) * 3 // 4]
        poses.update({sheet.z: relaxed[sheet.z] for sheet in kept})
        free = free[len(kept) :]


def _relax(
    sheets: Sequence[AnySheet], held: Mapping[int, Pose], pixel_nm: float, settings: Align
) -> dict[int, Pose]:
    meshes, rigid = {}, {}
    for sheet in sheets:
        mesh = meshes[sheet.z] = _mesh(sheet, pixel_nm, settings.mesh_nm / pixel_nm)
        source = engine.vertices(mesh, engine.INITIAL)
        if sheet.z in held:
            rigid[sheet.z] = fit_rigid(source, held[sheet.z].target)
        elif sheet.partner_z is None:
            rigid[sheet.z] = np.eye(2, 3)
        else:
            first, second, _ = sheet.matches
            rigid[sheet.z] = fit_rigid(second, apply_affine(rigid[sheet.partner_z], first))
        # The rest shape is the turned section: linear elasticity holds for small turns only.
        target = held[sheet.z].target if sheet.z in held else apply_affine(rigid[sheet.z], source)
        mesh.set_field((target - source)[:, ::-1], gear=(engine.INITIAL, engine.FIXED))
        if sheet.z in held:
            mesh.lock()
    linked = [sheet for sheet in sheets if sheet.z not in held and sheet.partner_z is not None]
    if linked:
        system = engine.SLM(list(meshes.values()), stiffness_lambda=settings.stiffness)
        for sheet in linked:
            first, second, weight = sheet.matches
            system.add_link_from_coordinates(
                sheet.partner_z,
                sheet.z,
                first[:, ::-1],
                second[:, ::-1],
                weight=weight,
                check_duplicates=False,
            )
        system.optimize_linear(**engine.SOLVER)
        system.set_link_residue_huber(max(_OUTLIER_NM / pixel_nm, 3))
        if system.adjust_link_weight_by_residue()[0]:
            system.optimize_linear(**engine.SOLVER)
    return {
        z: Pose(engine.vertices(m, engine.INITIAL), engine.vertices(m, engine.MOVING))
        for z, m in meshes.items()
    }


def _mesh(sheet: AnySheet, pixel_nm: float, spacing_px: float) -> engine.Mesh:
    top, left, bottom, right = sheet.box
    mesh = engine.Mesh.from_bbox(
        (left, top, right, bottom),
        cartesian=True,
        mesh_size=spacing_px,
        min_num_blocks=2,
        resolution=pixel_nm,
        uid=sheet.z,
    )
    if (folds := sheet.folds) is not None:
        per_px = np.divide(folds.shape, sheet.box.shape)
        distance = cv2.distanceTransform((~folds).view(np.uint8), cv2.DIST_L2, 3)
        centres = engine.vertices(mesh, engine.INITIAL)[mesh.triangles].mean(axis=1)
        on_fold = (
            nearest(distance, (centres - sheet.box.origin) * per_px) < 0.75 * spacing_px * per_px[0]
        )
        mesh.set_stiffness_multiplier(np.where(on_fold, _FOLD_STIFFNESS, 1.0))
    return mesh


def _anchor(
    chain: Sequence[AnySheet],
    poses: MutableMapping[int, Pose],
    keep_drift: bool | Literal["auto"],
    section_px: float,
) -> Drift | None:
    """Matches fix sections only relative to each other. The stage positions fix the rest."""
    rigid = [fit_rigid(*poses[sheet.z]) for sheet in chain]
    turn = rotation(-np.arctan2(sum(r[1, 0] for r in rigid), sum(r[0, 0] for r in rigid)))
    centres = np.array([sheet.box.centre for sheet in chain])
    moves = (
        np.array([turn @ apply_affine(r, c) for r, c in zip(rigid, centres, strict=True)]) - centres
    )
    planes = [sheet.z for sheet in chain]
    trend = _steady_drift(planes, moves)
    step_px = float(np.linalg.norm(np.ptp(trend, axis=0)) / max(np.ptp(planes), 1))
    if keep_drift == "auto":
        keep_drift = (
            step_px <= _MOST_SLANT * section_px or step_px < _RIGID_DRIFT * _local_motion_px(chain)
        )
    expected = moves.mean(axis=0) + trend * keep_drift
    for sheet, move in zip(chain, np.broadcast_to(expected, moves.shape), strict=True):
        source, target = poses[sheet.z]
        poses[sheet.z] = Pose(source, target @ turn.T - move)
    return Drift(step_px, keep_drift) if step_px >= _NOTABLE_DRIFT_PX else None


def _local_motion_px(chain: Sequence[AnySheet]) -> float:
    """How differently the parts of a section move. Neurites run every way, but drift moves all."""
    spreads = []
    for sheet in chain[1:]:
        first, second, _ = sheet.matches
        apart = second - apply_affine(fit_rigid(first, second), first)
        spreads.append(np.median(np.linalg.norm(apart, axis=1)))
    return float(np.median(spreads))


def _steady_drift(planes: Sequence[int], moves: np.ndarray) -> np.ndarray:
    """The part of the sections' moves that is a clear trend in z.

    Placement errors scatter. A trend means that matching followed tissue that runs obliquely, and
    applying it would shear the stack.
    """
    if len(planes) < _MIN_SECTIONS_FOR_DRIFT:
        return np.zeros_like(moves)
    z = np.array(planes)[:, None] - np.mean(planes)
    trend = z * (z * moves).sum(axis=0) / (z**2).sum()
    scatter = np.sqrt(((moves - moves.mean(axis=0) - trend) ** 2).sum() / (2 * len(z) - 4))
    return np.asarray(trend * (np.linalg.norm(trend) > _DRIFT_SIGNIFICANCE * np.sqrt(2) * scatter))
