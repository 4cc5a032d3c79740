"""Solving the alignment, and fixing the volume frame. Only a window of meshes is ever in memory."""

import shutil
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib.config.analysis import Align
from smartem_lib.config.series import NO_CORRECTIONS, Series
from smartem_lib.core.files import value_digest
from smartem_lib.core.geometry import Box, Warp, apply_affine, fit_affine, fit_turned
from smartem_lib.core.progress import log, progress
from smartem_lib.core.workers import Workers
from smartem_lib.register import engine
from smartem_lib.register.drift import Drift
from smartem_lib.register.links import Link, load_links
from smartem_lib.register.masks import SpoiledMask
from smartem_lib.register.montage import Montages, save_alignment
from smartem_lib.register.pair import Matches, pooled
from smartem_lib.register.quality import unmatched
from smartem_lib.register.relax import Pose, align_stack, shape_of
from smartem_lib.register.search import Leeway
from smartem_lib.register.shapes import is_mirrored, lengths
from smartem_lib.register.thumbnail import read_mask
from smartem_lib.store.arrays import SUFFIX, Folders, load_arrays, save_arrays
from smartem_lib.store.filling import Frame
from smartem_lib.store.inventory import building

_NODES_PER_MESH_CELL = 2
_MARGIN_SHARE = 0.1
_KEPT_SECTIONS = 8
# Enough to place a spoiled section, and too little to move a sound one.
_SPOILED_WEIGHT = 0.01
_LEAST_SOUND_MATCHES = 3


class _SoundLinks:
    """Each section's links, without the matches that lie in spoiled tissue."""

    def __init__(self, matches: Folders, masks: Folders | None, boxes: Mapping[str, Box]) -> None:
        self._matches, self._masks, self._boxes = matches, masks, boxes
        self.of = lru_cache(_KEPT_SECTIONS)(self._sound)
        self.mask = lru_cache(_KEPT_SECTIONS)(self._mask)

    def _mask(self, name: str) -> SpoiledMask:
        if self._masks:
            return SpoiledMask.load(self._masks, name, self._boxes[name])
        return SpoiledMask(np.zeros((1, 1), bool), self._boxes[name])

    def _sound(self, name: str) -> list[Link]:
        links = [link for link in load_links(self._matches, name) if link.partner in self._boxes]
        sound = []
        for link in links:
            first, second, _ = link.matches
            is_spoiled = self.mask(link.partner).at(first) | self.mask(name).at(second)
            if not is_spoiled.any() or np.count_nonzero(~is_spoiled) >= _LEAST_SOUND_MATCHES:
                sound.append(link._replace(matches=link.matches.where(~is_spoiled)))
        if links and not sound:
            matches = links[0].matches
            faint = matches._replace(confidence=matches.confidence * _SPOILED_WEIGHT)
            return [links[0]._replace(matches=faint)]
        return sound


@dataclass(frozen=True)
class _StoredSheet:
    name: str
    z: int
    box: Box
    partner_z: int | None
    far_z: int | None
    leeway: Leeway
    fold_masks: Path | None
    links: _SoundLinks
    pose_path: Path

    @property
    def folds(self) -> np.ndarray | None:
        return read_mask(self.fold_masks, self.name, self.box)

    @property
    def matches(self) -> Matches:
        return pooled([link.matches for link in self.links.of(self.name)[:1]])

    @property
    def far(self) -> tuple[int, Matches] | None:
        return None if self.far_z is None else (self.far_z, self.links.of(self.name)[1].matches)

    def key(self, settings: Align) -> str:
        """Stands for all that its pose was found from."""
        solving = settings.model_dump(exclude={"keep_placed", "bad_sections"})
        matches = [own.tolist() for link in self.links.of(self.name) for own in link.matches]
        spoiled = np.flatnonzero(self.links.mask(self.name).cells).tolist()
        return value_digest(
            [self.z, self.box, self.partner_z, matches, spoiled, solving, self.leeway]
        )


@dataclass
class _PosesOnDisk(MutableMapping[int, Pose]):
    folder: Path
    _planes: set[int] = field(default_factory=set)

    def __getitem__(self, z: int) -> Pose:
        if z not in self._planes:
            raise KeyError(z)
        return Pose(*np.load(self.folder / f"{z}.npy"))

    def __setitem__(self, z: int, pose: Pose) -> None:
        np.save(self.folder / f"{z}.npy", pose)
        self._planes.add(z)

    def __delitem__(self, z: int) -> None:
        self._planes.remove(z)

    def __contains__(self, z: object) -> bool:
        return z in self._planes

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self._planes))

    def __len__(self) -> int:
        return len(self._planes)


def align_montages(
    montages: Montages,
    matches: Folders,
    root: str | None,
    folds: Path | None,
    settings: Align,
    section_nm: float,
    depth: int,
    remembered: Path,
    out: Path,
    workers: Workers,
    series: Series = NO_CORRECTIONS,
    masks: Folders | None = None,
) -> tuple[Frame, pd.DataFrame]:
    """Store each one's alignment in `out`, and return the frame and a row for each.

    `remembered` is a folder that keeps their poses from run to run, for `keep_placed`.
    """
    placed = {m.mosaic.name: (m.mosaic.index, m.box, m.mosaic.pixel_nm) for m in montages}
    sheets, links = [], _SoundLinks(matches, masks, {n: own[1] for n, own in placed.items()})
    for name, (z, box, _) in placed.items():
        partner, far, *_ = *(placed[link.partner][0] for link in links.of(name)), None, None
        leeway = Leeway(series.applies("mirror", name), series.applies("stretch", name))
        kept = remembered / f"{name}{SUFFIX}"
        sheets.append(_StoredSheet(name, z, box, partner, far, leeway, folds, links, kept))
    root_z, _, pixel_nm = placed[root or sheets[0].name]
    outward = sorted(sheets, key=lambda sheet: (sheet.z < root_z, abs(sheet.z - root_z)))
    poses, drifts = _PosesOnDisk(workers.scratch), list[Drift]()
    earlier = _recall(outward, settings, poses) if settings.keep_placed else None
    moved = {sheet.z for sheet in sheets}.difference(poses)
    align_stack(
        outward,
        pixel_nm,
        settings,
        bool(root),
        poses,
        drifts.append,
        section_nm,
        series.applies("wander"),
    )
    frame = earlier or _frame_around(poses, _MARGIN_SHARE * settings.keep_placed)
    if not earlier:
        shutil.rmtree(remembered, ignore_errors=True)
    with building(out, workers) as folder:
        for sheet in progress(sheets, "warps", len(sheets)):
            pose = poses[sheet.z]
            if sheet.z in moved:
                _remember(sheet, pose, frame, settings)
            in_volume = Pose(pose.source, pose.target - frame.origin)
            warp = inverse_warp(in_volume, Box.of(frame.shape), settings.mesh_nm / pixel_nm)
            save_alignment(folder, sheet.name, warp)
    names = {sheet.z: sheet.name for sheet in sheets}
    table = pd.DataFrame([_alignment_row(sheet, poses, names) for sheet in sheets])
    table["root"] = table.z == root_z
    for name in unmatched(table).section:
        if not links.mask(name).is_whole:
            log.warning(
                "%s: matches no other section, so it is placed by its stage position.", name
            )
    advice = [drift.advice() for drift in drifts]
    for drift in drifts:
        (log.info if drift.is_kept else log.warning)("%s", drift.advice())
    shape, anew = (depth, *frame.shape), sorted(moved) if earlier else None
    return Frame(shape=shape, pixel_nm=pixel_nm, advice=advice, moved=anew), table


def _recall(sheets: Sequence[_StoredSheet], settings: Align, poses: _PosesOnDisk) -> Box | None:
    """Take the poses of the sheets that are as they were, and return the frame that they share."""
    frame = None
    for sheet in (sheet for sheet in sheets if sheet.pose_path.exists()):
        stored = load_arrays(sheet.pose_path)
        own_frame = Box(*stored["frame"].tolist())
        if stored["key"] == sheet.key(settings) and frame in (None, own_frame):
            frame, poses[sheet.z] = own_frame, Pose(stored["source"], stored["target"])
    return frame


def _frame_around(poses: Mapping[int, Pose], margin_share: float) -> Box:
    ends = np.array([(pose.target.min(0), pose.target.max(0)) for pose in poses.values()])
    frame = Box.around(ends.round(3))
    return frame.grow(round(margin_share * min(frame.shape)))


def _remember(sheet: _StoredSheet, pose: Pose, frame: Box, settings: Align) -> None:
    reached = Box.around(pose.target.round(3))
    if reached.intersect(frame) != reached:
        log.warning(
            "%s: reaches up to %d px beyond the volume, which leaves that out. Run once with "
            "align.keep_placed: false to make room.",
            sheet.name,
            max(*np.subtract(frame[:2], reached[:2]), *np.subtract(reached[2:], frame[2:])),
        )
    save_arrays(sheet.pose_path, key=sheet.key(settings), frame=frame, **pose._asdict())


def inverse_warp(pose: Pose, frame: Box, mesh_px: float) -> Warp:
    """The map from `frame` back to the section."""
    box, lattice = frame.padded_lattice(max(round(mesh_px / _NODES_PER_MESH_CELL), 4))
    affine = fit_affine(pose.target, pose.source)
    straight = apply_affine(affine, lattice)
    mapped = engine.interpolate_between(apply_affine(affine, pose.target), pose.source, straight)
    return Warp(affine, box, mapped - straight)


def _alignment_row(
    sheet: _StoredSheet, poses: Mapping[int, Pose], names: Mapping[int, str]
) -> dict[str, Any]:
    pose, matches, residual_px = poses[sheet.z], sheet.matches, np.nan
    shape = shape_of(pose, sheet.leeway)
    rigid = fit_turned(*pose, shape)
    turn, (shortest, longest) = rigid[:, :2] @ np.linalg.inv(shape), 1 / lengths(shape)
    if sheet.partner_z is not None:
        theirs = engine.interpolate_between(*poses[sheet.partner_z], matches.first)
        ours = engine.interpolate_between(*pose, matches.second)
        residual_px = np.median(np.linalg.norm(theirs - ours, axis=1))
    bends_px = np.linalg.norm(pose.target - apply_affine(rigid, pose.source), axis=1)
    return {
        "section": sheet.name,
        "z": sheet.z,
        "matched": sheet.partner_z is not None,
        "partner": "" if sheet.partner_z is None else names[sheet.partner_z],
        "matches": len(matches.first),
        "residual_px": residual_px,
        "rotation_deg": np.degrees(np.arctan2(turn[1, 0], turn[0, 0])),
        "deformation_px": np.median(bends_px),
        "likeness": next((link.likeness for link in sheet.links.of(sheet.name)), np.nan),
        "mirrored": is_mirrored(shape),
        "longest": longest,
        "shortest": shortest,
    }
