"""Aligning a stack from its matches: rigidly first, then by relaxing one mesh for each section."""

from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import cv2
import numpy as np

from smartem_lib.config.analysis import Align
from smartem_lib.core.geometry import (
    UNCHANGED,
    Box,
    apply_affine,
    fit_affine,
    fit_rigid,
    fit_turned,
    rotation,
)
from smartem_lib.core.resample import nearest
from smartem_lib.register import engine
from smartem_lib.register.drift import Drift, expected_places, wander
from smartem_lib.register.pair import Matches
from smartem_lib.register.search import Leeway
from smartem_lib.register.shapes import is_mirrored, plain_unless_clear, rest_shapes

_FOLD_STIFFNESS = 1e-3
_OUTLIER_NM = 60
_FAR_WEIGHT = 0.5
# Matching follows neurites, which move by up to this share of a section's thickness as a whole.
_MOST_WANDER = 0.3


@dataclass(frozen=True)
class Sheet:
    """One section, as the relaxation sees it."""

    z: int
    box: Box
    folds: np.ndarray | None
    partner_z: int | None
    matches: Matches
    """From the partner's section frame to this one's."""
    far: tuple[int, Matches] | None = None
    """The same for a section beyond the partner, with its z."""
    leeway: Leeway = field(default_factory=Leeway)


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
    @property
    def far(self) -> tuple[int, Matches] | None: ...
    @property
    def leeway(self) -> Leeway: ...


class Pose(NamedTuple):
    """The vertices of a section's mesh, in its own frame and in the common one."""

    source: np.ndarray
    target: np.ndarray


def align_stack(
    sheets: Sequence[AnySheet],
    pixel_nm: float,
    settings: Align,
    hold_first: bool = False,
    poses: MutableMapping[int, Pose] | None = None,
    on_drift: Callable[[Drift], None] = lambda drift: None,
    section_nm: float = 0,
    holds_wander: bool = False,
) -> MutableMapping[int, Pose]:
    """Each chain of matched sections is aligned on its own, and stays where the stage put it.

    A sheet comes after its partner. With `hold_first`, the first is neither bent nor moved.
    The result goes into `poses`, and the sheets that it holds already stay where they are.
    `section_nm` helps to tell drift and wander from slanting tissue.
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
            poses.update(_relax(chain[:1], {}, {chain[0].z: UNCHANGED}, pixel_nm, settings))
        known = {
            sheet.z: shape_of(poses[sheet.z], sheet.leeway) for sheet in chain if sheet.z in poses
        }
        shapes = rest_shapes(chain, known)
        _relax_in_windows(chain, poses, shapes, pixel_nm, settings)
        section_px = section_nm / pixel_nm
        if is_new and (drift := _anchor(chain, poses, shapes, settings, section_px, holds_wander)):
            on_drift(drift)
        if is_held:
            back = fit_rigid(*poses[chain[0].z][::-1])
            for sheet in chain:
                source, target = poses[sheet.z]
                poses[sheet.z] = Pose(source, apply_affine(back, target))
    return poses


def shape_of(pose: Pose, leeway: Leeway) -> np.ndarray:
    return plain_unless_clear(fit_affine(*pose)[:, :2], leeway)


def _links(sheet: AnySheet) -> list[tuple[int, Matches]]:
    if sheet.partner_z is None:
        return []
    links = [(sheet.partner_z, sheet.matches)]
    if far := sheet.far:
        links.append((far[0], far[1]._replace(confidence=far[1].confidence * _FAR_WEIGHT)))
    return links


def _relax_in_windows(
    chain: list[AnySheet],
    poses: MutableMapping[int, Pose],
    shapes: Mapping[int, np.ndarray],
    pixel_nm: float,
    settings: Align,
) -> None:
    """A window's last quarter is solved again with the next, so its free end leaves no mark."""
    by_z, free = {sheet.z: sheet for sheet in chain}, [s for s in chain if s.z not in poses]
    while free:
        window = free[: settings.window_sections]
        held = {z: poses[z] for s in window for z, _ in _links(s) if z in poses and z in by_z}
        sheets = [*(by_z[z] for z in sorted(held)), *window]
        relaxed = _relax(sheets, held, shapes, pixel_nm, settings)
        kept = window if window[-1] is free[-1] else window[: len(window) * 3 // 4]
        poses.update({sheet.z: relaxed[sheet.z] for sheet in kept})
        free = free[len(kept) :]


def _relax(
    sheets: Sequence[AnySheet],
    held: Mapping[int, Pose],
    shapes: Mapping[int, np.ndarray],
    pixel_nm: float,
    settings: Align,
) -> dict[int, Pose]:
    meshes, placed, boxes = {}, {}, {sheet.z: sheet.box for sheet in sheets}

    def unmirrored(z: int, points: np.ndarray) -> np.ndarray:
        """A mesh cannot be turned inside out, so a mirrored one is flipped as a whole."""
        across = boxes[z].left + boxes[z].right - 1
        return points * [1, -1] + [0, across] if is_mirrored(shapes[z]) else points

    for sheet in sheets:
        spacing_px, shape = settings.mesh_nm / pixel_nm, shapes[sheet.z]
        mesh = meshes[sheet.z] = _mesh(sheet, is_mirrored(shape), pixel_nm, spacing_px)
        source = unmirrored(sheet.z, initial := engine.vertices(mesh, engine.INITIAL))
        if sheet.z in held:
            placed[sheet.z] = fit_turned(source, held[sheet.z].target, shape)
        elif sheet.partner_z is None:
            placed[sheet.z] = np.column_stack([shape, sheet.box.centre - shape @ sheet.box.centre])
        else:
            first, second, _ = sheet.matches
            placed[sheet.z] = fit_turned(
                second, apply_affine(placed[sheet.partner_z], first), shape
            )
        # The rest shape is the turned section: linear elasticity holds for small turns only.
        target = held[sheet.z].target if sheet.z in held else apply_affine(placed[sheet.z], source)
        mesh.set_field((target - initial)[:, ::-1], gear=(engine.INITIAL, engine.FIXED))
        if sheet.z in held:
            mesh.lock()
    free = (sheet for sheet in sheets if sheet.z not in held)
    links = [(z, s.z, matches) for s in free for z, matches in _links(s) if z in meshes]
    if links:
        system = engine.SLM(list(meshes.values()), stiffness_lambda=settings.stiffness)
        for partner_z, z, (first, second, weight) in links:
            system.add_link_from_coordinates(
                partner_z,
                z,
                unmirrored(partner_z, first)[:, ::-1],
                unmirrored(z, second)[:, ::-1],
                weight=weight,
                check_duplicates=False,
            )
        system.optimize_linear(**engine.SOLVER)
        system.set_link_residue_huber(max(_OUTLIER_NM / pixel_nm, 3))
        if system.adjust_link_weight_by_residue()[0]:
            system.optimize_linear(**engine.SOLVER)
    return {
        z: Pose(
            unmirrored(z, engine.vertices(m, engine.INITIAL)), engine.vertices(m, engine.MOVING)
        )
        for z, m in meshes.items()
    }


def _mesh(sheet: AnySheet, is_flipped: bool, pixel_nm: float, spacing_px: float) -> engine.Mesh:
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
        folds = folds[:, ::-1] if is_flipped else folds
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
    shapes: Mapping[int, np.ndarray],
    settings: Align,
    section_px: float,
    holds_wander: bool,
) -> Drift | None:
    """Matches fix sections only relative to each other. The stage positions fix the rest."""
    placed = [fit_turned(*poses[sheet.z], shapes[sheet.z]) for sheet in chain]
    turns = np.array(
        [own[:, :2] @ np.linalg.inv(shapes[s.z]) for own, s in zip(placed, chain, strict=True)]
    )
    turn = rotation(-np.arctan2(turns[:, 1, 0].sum(), turns[:, 0, 0].sum()))
    centres = np.array([sheet.box.centre for sheet in chain])
    moves = (
        np.array([turn @ apply_affine(*pair) for pair in zip(placed, centres, strict=True)])
        - centres
    )
    planes = [sheet.z for sheet in chain]
    expected, drift = expected_places(
        planes, moves, settings.keep_drift, section_px, lambda: _local_motion_px(chain)
    )
    twists = np.zeros(len(chain))
    if holds_wander and settings.keep_drift is not False and (not drift or drift.is_kept):
        by_z, most_px = np.argsort(planes), _MOST_WANDER * section_px
        expected[by_z] += wander((moves - expected)[by_z], most_px)
        angles = np.arctan2(*(turn @ turns)[by_z, ::-1, 0].T)[:, None]
        twists[by_z] = wander(angles, most_px / max(chain[0].box.shape))[:, 0]
    for sheet, move, twist, centre in zip(chain, expected, twists, centres, strict=True):
        source, target = poses[sheet.z]
        target = target @ turn.T - move
        poses[sheet.z] = Pose(
            source, (target - centre) @ rotation(twist) + centre if twist else target
        )
    return drift


def _local_motion_px(chain: Sequence[AnySheet]) -> float:
    """How differently the parts of a section move. Neurites run every way, but drift moves all."""
    spreads = []
    for sheet in chain[1:]:
        first, second, _ = sheet.matches
        apart = second - apply_affine(fit_rigid(first, second), first)
        spreads.append(np.median(np.linalg.norm(apart, axis=1)))
    return float(np.median(spreads))
