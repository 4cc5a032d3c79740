"""Measuring supervoxels, and how they meet within and across sections."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import pandas as pd

from smartem_lib.config.analysis import THIN_SECTION_NM
from smartem_lib.core.geometry import Box
from smartem_lib.core.kinds import TISSUES
from smartem_lib.core.workers import Workers
from smartem_lib.segment.passing import SoundPlanes
from smartem_lib.segment.slabs import SlabNetwork, piece_px, run_around
from smartem_lib.segment.tally import add_up, tally
from smartem_lib.store.inventory import building
from smartem_lib.store.tables import load_tables, save_tables, write_table
from smartem_lib.store.volume import Volume

_KEYS = {"nodes": ["id"], "contacts": ["a", "b"], "overlaps": ["a", "b", "step"]}
# Links reach past the previous section, in case that one is damaged.
LINK_DEPTH = 2
# A lab's labels may have gaps between them, and those are no edge of the tissue.
_LEAST_VOID_NM = 100
Predictor = Callable[[int, Box], np.ndarray]


def measure_planes(
    volumes: Mapping[str, Volume],
    planes: Sequence[int],
    context: Sequence[int],
    affinities: Path | None,
    kinds: Path,
    out: Path,
    workers: Workers,
) -> None:
    """`volumes` has `supervoxels`, `fused` and `borders`, and may have `depth` and `spoiled`.

    `context` holds `planes` and the usable ones around them.
    """
    supervoxels, seen = volumes["supervoxels"], [volumes["fused"], volumes["borders"]]
    spoiled = volumes.get("spoiled")
    network = SlabNetwork(affinities, "affinities", seen, context, spoiled) if affinities else None
    tissues = partial(SlabNetwork(kinds, "kinds", seen[:1], context, spoiled), outputs=len(TISSUES))
    with building(out, workers) as folder:
        for group in network.groups(planes) if network else ([z] for z in planes):
            filled = supervoxels.filled_blocks(group)
            # A section without tissue gets empty tables.
            boxes = [b for own in filled for b in own.blocks(piece_px(group))] or [Box.of((1, 1))]
            measure = partial(
                _store_block, volumes, network, tissues, group, context, workers.scratch
            )
            workers.finish(measure, boxes, f"graph z={group[0]}")
            for z in group:
                stored = [load_tables(_block_file(workers.scratch, z, box)) for box in boxes]
                for name, keys in _KEYS.items():
                    sums = add_up((tables[name] for tables in stored), keys)
                    write_table(folder / f"{z}.{name}.parquet", sums)


def _block_file(scratch: Path, z: int, box: Box) -> Path:
    return scratch / f"{z}_{box.top}_{box.left}"


def _store_block(
    volumes: Mapping[str, Volume],
    network: SlabNetwork | None,
    tissues: Predictor,
    group: Sequence[int],
    context: Sequence[int],
    scratch: Path,
    box: Box,
) -> list[Path]:
    affinities = partial(network, outputs=4, finish=_as_affinities) if network else None
    if network and len(group) > 1:
        maps = dict(zip(group, network.of_group(group, box, 4, _as_affinities), strict=True))
        affinities = partial(_cut_out, maps, box)
    files = []
    for z in group:
        tables = measure_block(volumes, affinities, tissues, z, run_around(z, context), box)
        files.append(save_tables(_block_file(scratch, z, box), **tables))
    return files


def _cut_out(maps: Mapping[int, np.ndarray], whole: Box, z: int, box: Box) -> np.ndarray:
    return maps[z][:, *box.within(whole)]


def measure_block(
    volumes: Mapping[str, Volume],
    affinities: Predictor | None,
    tissues: Predictor,
    z: int,
    run: Sequence[int],
    box: Box,
) -> dict[str, pd.DataFrame]:
    """`run` lists `z` with the planes around it. All sums are exact integers.

    With `affinities`, edges get those. Without, they get borders and medial axes.
    """
    earlier = [other for other in run[::-1] if other < z]
    reach = int(np.ceil(_LEAST_VOID_NM / 2 / volumes["supervoxels"].voxel_nm[1]))
    seen = box.grow(2 * reach + 1)
    around = volumes["supervoxels"].read(z, seen)
    padded = around[box.with_next().within(seen)]
    # Resin and padding have no supervoxels, and the network need not see them.
    tissue = Box.around_mask(padded[:-1, :-1])
    tissue = tissue if tissue.area else Box.of((1, 1))
    padded, box = padded[tissue.with_next().slices], tissue.shift(*box.origin)
    labels = np.ascontiguousarray(padded[:-1, :-1])
    of_nodes = dict(zip(TISSUES, tissues(z, box), strict=True))
    if z in (run[0], run[-1]):
        of_nodes["edge"] = np.ones(box.shape, np.uint8)
    else:
        is_void = around == 0
        if "spoiled" in volumes:
            is_void &= volumes["spoiled"].read(z, seen) == 0
        of_nodes["edge"] = _beside(is_void, reach)[box.within(seen)]
    if not affinities:
        of_nodes["axis"] = volumes["depth"].read(z, box)
    before = SoundPlanes(volumes.get("spoiled"), earlier, min(len(earlier), LINK_DEPTH), box)
    if affinities:
        maps = affinities(z, box)
        if volumes["supervoxels"].voxel_nm[0] <= THIN_SECTION_NM:
            maps = _with_open_ways(maps, volumes["borders"], z, box, before)
        across, within = ("affinity", maps[:2]), ("affinity", maps[2])
    else:
        across = ("axis", np.minimum(of_nodes["axis"], before.read(volumes["depth"])))
        within = ("border", volumes["borders"].read(z, box))
    nothing = tally({"a": labels[:0], "b": labels[:0]}, **{across[0]: np.empty(0, np.uint8)})
    overlaps = [nothing.assign(step=0, gap=0)]
    for step, others in enumerate(before.read(volumes["supervoxels"]), 1):
        sums = {across[0]: across[1][step - 1]}
        if before.ranks is not None:
            sums["gap"] = before.ranks[step - 1] >= step
        table = tally({"a": others, "b": labels}, **sums).assign(step=step)
        overlaps.append(table if "gap" in table else table.assign(gap=0))
    return {
        "nodes": tally({"id": labels}, box.origin, **of_nodes),
        "contacts": _contacts(padded, *within),
        "overlaps": pd.concat(overlaps),
    }


def _with_open_ways(
    affinities: np.ndarray, borders: Volume, z: int, box: Box, before: SoundPlanes
) -> np.ndarray:
    """Thin sections are so alike that the network links them too readily. So half of each affinity
    is how free of borders the way is.
    """
    worst = np.maximum.accumulate([borders.read(z, box), *before.read(borders)])
    ways = worst[np.minimum([1, 2, 0], len(worst) - 1)]
    return np.asarray((affinities + (255 - ways).astype(np.uint16) ** 2 // 255) // 2, np.uint8)


def _beside(is_void: np.ndarray, reach: int) -> np.ndarray:
    """The pixels next to a void that is more than twice `reach` wide."""
    wide = cv2.erode(is_void.view(np.uint8), np.ones((2 * reach + 1,) * 2, np.uint8))
    return cv2.dilate(wide, np.ones((2 * reach + 3,) * 2, np.uint8))


def _as_affinities(maps: np.ndarray) -> np.ndarray:
    """To the two sections before, and within the section."""
    # Where a membrane's place is unsure its affinity is middling. Squaring discounts that.
    return np.square([maps[0], maps[1], np.minimum(maps[2], maps[3])])


def _contacts(padded: np.ndarray, name: str, evidence: np.ndarray) -> pd.DataFrame:
    labels, tables = padded[:-1, :-1], []
    for neighbours in (padded[1:, :-1], padded[:-1, 1:]):
        where = np.divmod(np.flatnonzero(labels != neighbours), labels.shape[1])
        a, b = labels[where], neighbours[where]
        keys = {"a": np.minimum(a, b), "b": np.maximum(a, b)}
        tables.append(tally(keys, **{name: evidence[where]}))
    return pd.concat(tables)
