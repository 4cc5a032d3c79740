"""What Neuroglancer shows beside the volumes: the neurons' properties, and the synapses."""

import json
import struct
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib.core.files import write_bytes
from smartem_lib.core.workers import Workers
from smartem_lib.export.shards import packed, shard_path, sharding, write_shard
from smartem_lib.store.inventory import building
from smartem_lib.store.volume import Volume

# The viewer loads the whole list at once.
_MAX_LISTED = 200_000
_SIDES = ("pre", "post")
_POINT = np.dtype([("place", "<f4", 3), ("score", "<f4"), ("is_post", "<f4")])
_POINTS_PER_CELL = 10_000
_FINEST_LEVEL = 6
_KEYS_PER_SHARD = 100_000
_MINISHARD_BITS = 6


def export_annotations(
    neurons: pd.DataFrame,
    synapses: pd.DataFrame | None,
    frame: Volume,
    properties_out: Path,
    points_out: Path,
    workers: Workers,
) -> None:
    numbers = neurons.columns.intersection(["volume_um3", "inputs", "outputs"])
    if synapses is not None:
        with building(points_out, workers) as folder:
            write_synapses(folder, synapses, frame)
    listed = neurons[(neurons.index < _MAX_LISTED) | (neurons["name"] != "")]
    properties: list[dict[str, Any]] = [
        {"id": "name", "type": "label", "values": listed["name"].tolist()},
        *(
            {"id": name, "type": "number", "data_type": "float32", "values": listed[name].tolist()}
            for name in numbers
        ),
    ]
    if "kind" in listed:
        # A tag holds no space, and the viewer finds it after a #.
        numbered, tags = pd.factorize(listed.kind.fillna("unknown").str.replace(" ", "_"), True)
        values = numbered[:, None].tolist()
        properties.append({"id": "kind", "type": "tags", "tags": tags.tolist(), "values": values})
    info = {
        "@type": "neuroglancer_segment_properties",
        "inline": {"ids": listed.neuron.astype(str).tolist(), "properties": properties},
    }
    write_bytes(properties_out, json.dumps(info).encode())


def write_synapses(folder: Path, synapses: pd.DataFrame, frame: Volume) -> None:
    """Points 2n and 2n + 1 are the two sites of synapse n. cloud-volume cannot read lines."""
    section_nm, pixel_nm = frame.voxel_nm
    sites = synapses[[f"{side}_{axis}" for side in _SIDES for axis in "xyz"]].to_numpy() + 0.5
    points = np.zeros(2 * len(synapses), _POINT)
    points["place"], points["score"] = sites.reshape(-1, 3), synapses.score.repeat(2)
    points["is_post"][1::2] = 1
    ids = (2 * synapses.synapse.to_numpy()[:, None] + [0, 1]).ravel().astype("<u8")
    partners = synapses[list(_SIDES)].to_numpy("<u8").repeat(2, axis=0)

    def listed(rows: np.ndarray) -> bytes:
        return struct.pack("<Q", len(rows)) + points[rows].tobytes() + ids[rows].tobytes()

    def with_partners(row: int) -> bytes:
        lists = (struct.pack("<IQ", 1, n) if n else struct.pack("<I", 0) for n in partners[row])
        return points[row].tobytes() + b"".join(lists)

    info: dict[str, Any] = {
        "@type": "neuroglancer_annotations_v1",
        "dimensions": {
            axis: [nm, "nm"]
            for axis, nm in zip("xyz", (pixel_nm, pixel_nm, section_nm), strict=True)
        },
        "lower_bound": [0, 0, 0],
        "upper_bound": [*frame.box().shape[::-1], frame.depth],
        "annotation_type": "POINT",
        "properties": [{"id": name, "type": "float32"} for name in ("score", "is_post")],
        "by_id": _write_index(folder, "by_id", ids, lambda rows: with_partners(rows[0])),
        "relationships": [
            {"id": side} | _write_index(folder, f"rel_{side}", neurons, listed)
            for side, neurons in zip(_SIDES, partners.T, strict=True)
        ],
    }
    info["spatial"] = list(
        _write_levels(folder, points["place"], np.array(info["upper_bound"]), listed)
    )
    write_bytes(folder / "info", json.dumps(info).encode())


def _write_index(
    folder: Path, name: str, keys: np.ndarray, encoded: Callable[[np.ndarray], bytes]
) -> dict[str, Any]:
    """What is `encoded` of the rows that have each key. Key 0 is left out."""
    scheme = sharding((len(keys) // _KEYS_PER_SHARD).bit_length(), _MINISHARD_BITS)
    rows_of = pd.Series(keys).groupby(keys).indices
    for number in range(2 ** scheme["shard_bits"]):
        own = [
            k
            for k in rows_of
            if k and (int(k) >> _MINISHARD_BITS) % 2 ** scheme["shard_bits"] == number
        ]
        path = shard_path(folder / name, scheme, number << _MINISHARD_BITS)
        write_shard(path, scheme, {int(key): packed(encoded(rows_of[key])) for key in own})
    return {"key": name, "sharding": scheme}


def _write_levels(
    folder: Path, places: np.ndarray, size: np.ndarray, listed: Callable[[np.ndarray], bytes]
) -> Iterator[dict[str, Any]]:
    """Each level holds a random sample of what is left, so that any view shows a fair one.

    The finest holds every point, because cloud-volume reads no other.
    """
    shuffled, start = np.random.default_rng(0).permutation(len(places)), 0
    for level in count():
        grid = np.array([2**level, 2**level, 1])
        cells = np.clip(places[shuffled] * grid // size, 0, grid - 1).astype(int)
        flat = np.ravel_multi_index(tuple(cells.T), tuple(grid))
        fullest = int(np.bincount(flat, minlength=1).max())
        is_finest = fullest <= _POINTS_PER_CELL or level == _FINEST_LEVEL
        end = len(flat) if is_finest else start + len(flat) * _POINTS_PER_CELL // fullest
        shown, start = slice(0 if is_finest else start, end), end
        for number, cell in enumerate(np.ndindex(*grid)):
            name = "_".join(map(str, cell))
            write_bytes(
                folder / f"spatial{level}" / name, listed(shuffled[shown][flat[shown] == number])
            )
        yield {
            "key": f"spatial{level}",
            "grid_shape": grid.tolist(),
            "chunk_size": (size / grid).tolist(),
            "limit": _POINTS_PER_CELL,
        }
        if is_finest:
            return
