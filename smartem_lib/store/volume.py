"""Multiscale volumes as sharded OME-Zarr 0.5. A shard is one block of one section."""

import json
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Self

import cv2
import numpy as np
import tensorstore

from smartem_lib.core.files import check_version, write_bytes
from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers

FORMAT_VERSION = 1
SECTION_SHIFT = 32
"""A supervoxel's id is its section's z shifted by this, plus its number within the section."""

_CHUNK_PX = 512
_TOP_LEVEL_PX = 512


def _dataset(
    level: int, voxel_nm: tuple[float, float], finest_nm: tuple[float, float]
) -> dict[str, Any]:
    # OME places a voxel at its centre, so a coarser one lies further from the origin.
    size_nm = np.take(voxel_nm, [0, 1, 1]) * [1.0, 2**level, 2**level]
    centre_nm = (size_nm - np.take(finest_nm, [0, 1, 1])) / 2
    transforms = [
        {"type": "scale", "scale": size_nm.tolist()},
        {"type": "translation", "translation": centre_nm.tolist()},
    ]
    return {"path": str(level), "coordinateTransformations": transforms}


def _array_metadata(shape: list[int], dtype: str, block_px: int) -> dict[str, Any]:
    plain = {"name": "bytes", "configuration": {"endian": "little"}}
    sharding = {
        "chunk_shape": [1, *[min(_CHUNK_PX, block_px)] * 2],
        "codecs": [plain, {"name": "zstd", "configuration": {"level": 1}}],
        "index_codecs": [plain, {"name": "crc32c"}],
    }
    return {
        "shape": shape,
        "data_type": dtype,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [1, block_px, block_px]},
        },
        "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
        "dimension_names": ["z", "y", "x"],
    }


@cache
def _context() -> Any:
    one = {"limit": 1}
    return tensorstore.Context(
        {"data_copy_concurrency": one, "file_io_concurrency": one, "file_io_sync": False}
    )


def _open(path: Path, metadata: dict[str, Any] | None = None) -> Any:
    """Giving `metadata` creates the array."""
    spec: dict[str, Any] = {
        "driver": "zarr3",
        "kvstore": {"driver": "file", "path": str(path.resolve())},
    }
    if metadata:
        spec |= {"metadata": metadata, "create": True}
    return tensorstore.open(spec, context=_context()).result()


def _can_deepen(path: Path, shape: tuple[int, int, int], dtype: str, block_px: int) -> bool:
    try:
        stored = json.loads((path / "0" / "zarr.json").read_bytes())
    except (OSError, ValueError):
        return False
    wanted = _array_metadata([min(stored["shape"][0], shape[0]), *shape[1:]], dtype, block_px)
    return all(stored[key] == wanted[key] for key in ("shape", "data_type", "chunk_grid"))


def _within(index: Any, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """TensorStore neither counts from the end nor clips a slice, as NumPy does."""
    parts = list(index) if isinstance(index, tuple) else [index]
    if Ellipsis in parts:
        at = parts.index(Ellipsis)
        parts[at : at + 1] = [slice(None)] * (len(shape) + 1 - len(parts))
    if len(parts) > len(shape):
        raise IndexError(f"a volume has {len(shape)} axes")
    chosen = [range(size)[part] for part, size in zip(parts, shape, strict=False)]
    return tuple(_as_slice(c) if isinstance(c, range) else c for c in chosen)


def _as_slice(indices: range) -> slice:
    if not indices:
        return slice(0, 0)
    return slice(indices[0], indices[-1] + (1 if indices.step > 0 else -1), indices.step)


def halve(plane: np.ndarray, is_labels: bool) -> np.ndarray:
    """The mean of each 2 x 2 pixels, or their commonest label."""
    if plane.shape[0] % 2 or plane.shape[1] % 2:
        plane = np.pad(plane, [(0, side % 2) for side in plane.shape], "edge")
    if not is_labels:
        return cv2.resize(plane, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    halved = plane[::2, ::2].copy()
    # Nearly all labels agree with their neighbour to the right, and then they are the commonest.
    y, x = np.nonzero(halved != plane[::2, 1::2])
    a, b, c, d = (plane[2 * y + down, 2 * x + right] for down in (0, 1) for right in (0, 1))
    halved[y, x] = np.where(a == c, a, np.where(b == c, b, d))
    return halved


@dataclass(frozen=True)
class Volume:
    path: Path

    @classmethod
    def create(
        cls,
        path: Path,
        shape: tuple[int, int, int],
        dtype: str,
        voxel_nm: tuple[float, float],
        block_px: int,
        frame_nm: tuple[float, float] | None = None,
        keep: bool = False,
        **about: Any,
    ) -> Self:
        """`voxel_nm` is section thickness and pixel size. Types of 32 bits or more are labels.

        `frame_nm` is the voxel of another volume whose corner this one shares. With `keep`, a
        volume that differs only by having fewer planes is deepened, and its planes stay.
        """
        # ome-zarr-models would add a second to the start of every job, so the metadata is written
        # here, and the tests validate it with that library.
        if not (keep and _can_deepen(path, shape, dtype, block_px)):
            shutil.rmtree(path, ignore_errors=True)
        levels = 1 + max(int(np.ceil(np.log2(max(shape[1:]) / _TOP_LEVEL_PX))), 1)
        multiscale = {
            "name": path.name.removesuffix(".ome.zarr"),
            "axes": [{"name": axis, "type": "space", "unit": "nanometer"} for axis in "zyx"],
            "datasets": [
                _dataset(level, voxel_nm, frame_nm or voxel_nm) for level in range(levels)
            ],
        }
        ome = {"version": "0.5", "multiscales": [multiscale]}
        smartem = {"format_version": FORMAT_VERSION, **about}
        for level in range(levels):
            sides = [shape[0], *(-(-side // 2**level) for side in shape[1:])]
            (path / str(level) / "zarr.json").unlink(missing_ok=True)
            _open(path / str(level), _array_metadata(sides, dtype, block_px))
        group = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": {"ome": ome, "smartem": smartem},
        }
        write_bytes(path / "zarr.json", json.dumps(group, indent=1).encode())
        return cls(path)

    def __reduce__(self) -> tuple[type[Self], tuple[Path]]:
        return type(self), (self.path,)

    @cached_property
    def _attributes(self) -> dict[str, Any]:
        attributes: dict[str, Any] = json.loads((self.path / "zarr.json").read_bytes())[
            "attributes"
        ]
        check_version(self.path, attributes["smartem"]["format_version"], FORMAT_VERSION)
        return attributes

    @cached_property
    def _opened(self) -> dict[int, Any]:
        return {}

    def _array(self, level: int) -> Any:
        if level not in self._opened:
            self._opened[level] = _open(self.path / str(level))
        return self._opened[level]

    @cached_property
    def _sides(self) -> tuple[int, ...]:
        return tuple(self._array(0).shape[1:])

    @property
    def levels(self) -> int:
        return len(self._attributes["ome"]["multiscales"][0]["datasets"])

    @property
    def voxel_nm(self) -> tuple[float, float]:
        dataset = self._attributes["ome"]["multiscales"][0]["datasets"][0]
        section_nm, pixel_nm, _ = dataset["coordinateTransformations"][0]["scale"]
        return section_nm, pixel_nm

    @property
    def depth(self) -> int:
        return int(self._array(0).shape[0])

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.depth, *self.box().shape

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self._array(0).dtype.numpy_dtype)

    @property
    def is_labels(self) -> bool:
        return self.dtype.itemsize >= 4

    @cached_property
    def block_px(self) -> int:
        return int(self._array(0).chunk_layout.write_chunk.shape[1])

    def box(self, level: int = 0) -> Box:
        return Box.of([-(-side >> level) for side in self._sides])

    def blocks(self, level: int = 0) -> list[Box]:
        return list(self.box(level).blocks(self.block_px))

    def filled_blocks(self, planes: Iterable[int], level: int = 0) -> list[Box]:
        """The blocks that hold anything but 0 in one of these planes. Others have no file."""
        side, frame = self.block_px, self.box(level)
        corners = {
            (int(shard.parent.name) * side, int(shard.name) * side)
            for z in planes
            for shard in (self.path / str(level) / "c" / str(z)).glob("*/*")
            if shard.name.isdigit()
        }
        return [Box.of((side, side), *corner).intersect(frame) for corner in sorted(corners)]

    def level_within(self, side_px: int) -> int:
        """The finest level that is at most `side_px` wide and high, or else the coarsest."""
        fitting = (k for k in range(self.levels) if max(self.box(k).shape) <= side_px)
        return next(fitting, self.levels - 1)

    def read(self, z: int, box: Box | None = None, level: int = 0) -> np.ndarray:
        """Whatever lies outside the volume reads as 0."""
        box = box or self.box(level)
        inside = box.intersect(self.box(level))
        if inside == box and 0 <= z < self.depth:
            return np.asarray(self._array(level)[z, *box.slices].read().result())
        plane = np.zeros(box.shape, self.dtype)
        if inside.area and 0 <= z < self.depth:
            plane[inside.within(box)] = self._array(level)[z, *inside.slices].read().result()
        return plane

    def read_planes(self, planes: Iterable[int], box: Box, level: int = 0) -> np.ndarray:
        return np.array([self.read(z, box, level) for z in planes])

    def write(self, z: int, box: Box, plane: np.ndarray, level: int = 0) -> None:
        side = self.block_px
        whole = Box.of((side, side), box.top // side * side, box.left // side * side)
        if box != whole.intersect(self.box(level)):
            raise ValueError(f"{box} is not a whole shard; two writers of one shard lose data")
        self._array(level)[z, *box.slices] = plane

    def write_plane(self, z: int, plane: np.ndarray) -> None:
        for box in self.blocks():
            self.write(z, box, plane[box.slices])

    def __getitem__(self, index: Any) -> np.ndarray:
        """Read as from a (z, y, x) array."""
        return np.asarray(self._array(0)[_within(index, self.shape)].read().result())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __len__(self) -> int:
        return self.depth

    def erase(self, z: int, box: Box | None = None, level: int = 0) -> None:
        """One block, or else the whole plane at every level."""
        if box:
            row, column = box.origin // self.block_px
            self.path.joinpath(*map(str, (level, "c", z, row, column))).unlink(missing_ok=True)
        for each in () if box else range(self.levels):
            shutil.rmtree(self.path / str(each) / "c" / str(z), ignore_errors=True)

    def signature(self, z: int, box: Box, level: int = 0) -> list[int]:
        """It changes whenever the block that holds `box` is written."""
        row, column = box.origin // self.block_px
        with suppress(FileNotFoundError):
            written = self.path.joinpath(*map(str, (level, "c", z, row, column))).stat()
            return [written.st_size, written.st_mtime_ns]
        return []

    def block_above(self, box: Box, level: int) -> Box:
        """The block of this level that shows a block of level 0."""
        side = self.block_px
        top, left = (edge >> level for edge in box[:2])
        return Box.of((side, side), top // side * side, left // side * side).intersect(
            self.box(level)
        )

    def build_pyramid(self, planes: Sequence[int], workers: Workers) -> None:
        build_pyramids([self], {z: self.filled_blocks([z]) for z in planes}, workers)


def build_pyramids(
    volumes: Sequence[Volume], changed: Mapping[int, Sequence[Box]], workers: Workers
) -> None:
    """Above the blocks of level 0 that have `changed` in each plane. The volumes share a frame."""
    for level in range(1, volumes[0].levels):
        blocks = [
            (volume, level, z, above)
            for z, boxes in changed.items()
            for above in sorted({volumes[0].block_above(box, level) for box in boxes})
            for volume in volumes
        ]
        # A small block takes less time than sending it to a worker does.
        small = volumes[0].box(level).area < _CHUNK_PX**2
        (Workers() if small else workers).map(_downsample, blocks, f"pyramid level {level}")


def _downsample(block: tuple[Volume, int, int, Box]) -> None:
    volume, level, z, box = block
    finer = Box(*(2 * edge for edge in box)).intersect(volume.box(level - 1))
    volume.write(z, box, halve(volume.read(z, finer, level - 1), volume.is_labels), level)
