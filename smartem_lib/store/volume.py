"""Multiscale volumes as sharded OME-Zarr 0.5. A shard is one block of one section."""

import json
import os
import re
import shutil
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from operator import itemgetter
from pathlib import Path
from typing import Any, Self

import cv2
import numpy as np

from smartem_lib.core.errors import MEND, SmartEMError
from smartem_lib.core.files import check_version, file_stamp, write_bytes
from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.store.inventory import INVENTORIES, OWN_INVENTORY, Listed, read_inventory

FORMAT_VERSION = 1
SECTION_SHIFT = 32
"""A supervoxel's id is its section's z shifted by this, plus its number within the section."""

PIECE_PX = 2048
"""Work that takes much memory for each pixel goes through a block in pieces of this side."""

_CHUNK_PX = 512
_TOP_LEVEL_PX = 512
_CACHE_BYTES = 24_000_000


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
    # Zstandard's own checksum would go over the unpacked bytes, which for labels are far more.
    packed = {"name": "zstd", "configuration": {"level": 1, "checksum": False}}
    checksum = {"name": "crc32c"}
    sharding = {
        "chunk_shape": [1, *[min(_CHUNK_PX, block_px)] * 2],
        "codecs": [plain, packed, checksum],
        "index_codecs": [plain, checksum],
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
    import tensorstore

    one = {"limit": 1}
    return tensorstore.Context(
        {
            "data_copy_concurrency": one,
            "file_io_concurrency": one,
            "file_io_sync": False,
            "cache_pool": {"total_bytes_limit": _CACHE_BYTES},
        }
    )


def _open(path: Path, metadata: dict[str, Any] | None = None) -> Any:
    """Giving `metadata` creates the array."""
    import tensorstore

    spec: dict[str, Any] = {
        "driver": "zarr3",
        "kvstore": {"driver": "file", "path": str(path.resolve())},
    }
    if metadata:
        spec |= {"metadata": metadata, "create": True}
    return tensorstore.open(spec, context=_context()).result()


def _within(index: Any, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """TensorStore neither counts from the end nor clips a slice, as NumPy does."""
    parts = list(index) if isinstance(index, tuple) else [index]
    if Ellipsis in parts:
        at = parts.index(Ellipsis)
        parts[at : at + 1] = [slice(None)] * (len(shape) + 1 - len(parts))
    if len(parts) > len(shape):
        raise IndexError(f"a volume has {len(shape)} axes")
    parts += [slice(None)] * (len(shape) - len(parts))
    chosen = [range(size)[part] for part, size in zip(parts, shape, strict=True)]
    return tuple(_as_slice(c) if isinstance(c, range) else c for c in chosen)


def _as_slice(indices: range) -> slice:
    if not indices:
        return slice(0, 0)
    return slice(indices[0], indices[-1] + (1 if indices.step > 0 else -1), indices.step)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError) as error:
        reason = str(error).partition(" [")[0]
        raise SmartEMError(f"{path}: is missing or damaged ({reason}). {MEND}") from error


@lru_cache(maxsize=32)
def _listed_by_plane(inventory: Path, stamp: object) -> dict[int, dict[Path, Listed]]:
    planes: dict[int, dict[Path, Listed]] = {}
    for shard in read_inventory(inventory) if stamp else ():
        planes.setdefault(int(shard.path.parts[-3]), {})[shard.path] = shard
    return planes


def level_count(plane_shape: Sequence[int]) -> int:
    return 1 + max(int(np.ceil(np.log2(max(plane_shape) / _TOP_LEVEL_PX))), 1)


def pieces_of(blocks: Iterable[Box]) -> list[Box]:
    return [piece for block in blocks for piece in block.blocks(PIECE_PX)]


def holds_labels(dtype: np.dtype) -> bool:
    return dtype.kind == "u" and dtype.itemsize >= 4


def halve(plane: np.ndarray, is_labels: bool) -> np.ndarray:
    """The mean of each 2 x 2 pixels, or their commonest label."""
    if plane.shape[0] % 2 or plane.shape[1] % 2:
        plane = np.pad(plane, [(0, side % 2) for side in plane.shape], "edge")
    if not is_labels:
        values = plane if plane.dtype.kind == "u" else plane.astype(np.float32)
        halved = cv2.resize(values, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        return halved.astype(plane.dtype, copy=False)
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
        """`voxel_nm` is section thickness and pixel size. Wide unsigned types are labels.

        `frame_nm` is the voxel of another volume whose corner this one shares. With `keep`,
        the shards that lie there already stay.
        """
        # ome-zarr-models would add a second to the start of every job, so the metadata is written
        # here, and the tests validate it with that library.
        if not keep:
            shutil.rmtree(path, ignore_errors=True)
        levels = level_count(shape[1:])
        multiscale = {
            "name": path.name.removesuffix(".ome.zarr"),
            "axes": [{"name": axis, "type": "space", "unit": "nanometer"} for axis in "zyx"],
            "datasets": [
                _dataset(level, voxel_nm, frame_nm or voxel_nm) for level in range(levels)
            ],
        }
        ome: dict[str, Any] = {"version": "0.5", "multiscales": [multiscale]}
        if holds_labels(np.dtype(dtype)):
            ome["image-label"] = {}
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

    @classmethod
    def of(cls, files: Path | Sequence[Path]) -> Self:
        """The one that holds these files, which are its inventories or its zarr.json."""
        folder = (files if isinstance(files, Path) else files[0]).parent
        return cls(folder.parent if folder.name == INVENTORIES else folder)

    def __reduce__(self) -> tuple[type[Self], tuple[Path]]:
        return type(self), (self.path,)

    @cached_property
    def _datasets(self) -> list[dict[str, Any]]:
        with _reading(self.path / "zarr.json"):
            attributes = json.loads((self.path / "zarr.json").read_bytes())["attributes"]
            version = attributes.get("smartem", {}).get("format_version", 1)
            check_version(self.path, version, FORMAT_VERSION)
            return list(attributes["ome"]["multiscales"][0]["datasets"])

    @cached_property
    def _opened(self) -> dict[int, Any]:
        return {}

    def _array(self, level: int) -> Any:
        if level not in self._opened:
            with _reading(self.path / str(level) / "zarr.json"):
                self._opened[level] = _open(self.path / str(level))
        return self._opened[level]

    @cached_property
    def _sides(self) -> tuple[int, ...]:
        return tuple(self._array(0).shape[1:])

    @property
    def name(self) -> str:
        return self.path.name.removesuffix(".ome.zarr")

    @property
    def levels(self) -> int:
        return len(self._datasets)

    @property
    def voxel_nm(self) -> tuple[float, float]:
        dataset = self._datasets[0]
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
        return holds_labels(self.dtype)

    @cached_property
    def block_px(self) -> int:
        depth, rows, columns = self._array(0).chunk_layout.write_chunk.shape
        if depth != 1 or rows != columns:
            raise SmartEMError(
                f"{self.path}: each of its files must hold a square of one section. Change the "
                "rule that writes it, as docs/files.md describes."
            )
        return int(rows)

    def require_filled(self) -> None:
        """A volume whose jobs have not finished would pass for a blank one."""
        if (self.path / OWN_INVENTORY).exists() and not self._inventories:
            raise SmartEMError(f"{self.path}: is not filled yet. Run the analysis first.")

    def box(self, level: int = 0) -> Box:
        return Box.of([-(-side >> level) for side in self._sides])

    def blocks(self, level: int = 0) -> list[Box]:
        return list(self.box(level).blocks(self.block_px))

    def shards(self, planes: Iterable[int], level: int) -> set[Path]:
        """The files of these planes, with those that have been lost."""
        shards = set()
        for z in planes:
            folder = self._folder / str(level) / "c" / str(z)
            shards |= {path for path in folder.glob("*/*") if path.name.isdigit()}
            shards |= {path for path in self._listed(z) if path.parts[-5] == str(level)}
        return shards

    def filled_blocks(self, planes: Iterable[int], level: int = 0) -> list[Box]:
        """The blocks that hold anything but 0 in one of these planes. Others have no file."""
        side, frame = self.block_px, self.box(level)
        corners = {
            (int(shard.parent.name) * side, int(shard.name) * side)
            for shard in self.shards(planes, level)
        }
        return [Box.of((side, side), *corner).intersect(frame) for corner in sorted(corners)]

    def level_within(self, side_px: int) -> int:
        """The finest level that is at most `side_px` wide and high, or else the coarsest."""
        fitting = (k for k in range(self.levels) if max(self.box(k).shape) <= side_px)
        return next(fitting, self.levels - 1)

    def level_up_to(self, z: int, wanted: int) -> int:
        """The nearest that the plane has. Someone else's rule may have written only the finest."""
        level = min(wanted, self.levels - 1)
        has_finest, has_own = ((self.path / f"{n}/c/{z}").exists() for n in (0, level))
        return 0 if has_finest and not has_own else level

    def read(self, z: int, box: Box | None = None, level: int = 0) -> np.ndarray:
        """Whatever lies outside the volume reads as 0."""
        box = box or self.box(level)
        inside = box.intersect(self.box(level))
        if inside == box and 0 <= z < self.depth:
            return self._read(z, box, level)
        plane = np.zeros(box.shape, self.dtype)
        if inside.area and 0 <= z < self.depth:
            plane[inside.within(box)] = self._read(z, inside, level)
        return plane

    def _read(self, z: int, box: Box, level: int) -> np.ndarray:
        shards = self._checked_shards(z, box, level)
        with _reading(shards[0] if len(shards) == 1 else shards[0].parents[1]):
            return np.asarray(self._array(level)[z, *box.slices].read().result())

    def _checked_shards(self, z: int, box: Box, level: int) -> list[Path]:
        """Zarr reads an absent shard as zeros, so only the inventory can tell that one is lost."""
        side, listed = self.block_px, self._listed(z)
        whole = box._replace(top=box.top // side * side, left=box.left // side * side)
        shards = [self._shard(z, block, level) for block in whole.blocks(side)]
        for shard in shards:
            if shard in listed and (damage := listed[shard].damage()):
                raise SmartEMError(f"{damage} {MEND}")
        return shards

    def _shard(self, z: int, box: Box, level: int) -> Path:
        place = level, "c", z, box.top // self.block_px, box.left // self.block_px
        return self._folder.joinpath(*map(str, place))

    @cached_property
    def _folder(self) -> Path:
        return Path(os.path.abspath(self.path))

    @cached_property
    def _inventories(self) -> list[tuple[int, Path]]:
        """Each is named after the first plane of its job."""
        paths = (self._folder / INVENTORIES).glob("z*.json")
        return sorted(
            (int(at[1]), path) for path in paths if (at := re.match(r"z(\d+)", path.stem))
        )

    def _listed(self, z: int) -> dict[Path, Listed]:
        if not (rank := bisect_right(self._inventories, z, key=itemgetter(0))):
            return {}
        path = self._inventories[rank - 1][1]
        return _listed_by_plane(path, file_stamp(path)).get(z, {})

    def read_planes(self, planes: Iterable[int], box: Box, level: int = 0) -> np.ndarray:
        return np.array([self.read(z, box, level) for z in planes])

    def write(self, z: int, box: Box, plane: np.ndarray, level: int = 0) -> list[Path]:
        """Returns the file that it wrote, of which a blank block has none."""
        with self.writing(z, box, level) as put:
            put(box, plane)
        return self.files_of(z, box, level)

    @contextmanager
    def writing(
        self, z: int, block: Box, level: int = 0
    ) -> Iterator[Callable[[Box, np.ndarray], None]]:
        """Yield a function that takes the block's pieces. They are stored together at the end."""
        import tensorstore

        side = self.block_px
        whole = Box.of((side, side), block.top // side * side, block.left // side * side)
        if block != whole.intersect(self.box(level)):
            raise ValueError(f"{block} is not a whole shard; two writers of one shard lose data")
        self._shard(z, block, level).unlink(missing_ok=True)
        with tensorstore.Transaction() as transaction:
            array = self._array(level).with_transaction(transaction)
            yield lambda piece, plane: array[z, *piece.slices].write(plane).result()

    def files_of(self, z: int, block: Box, level: int = 0) -> list[Path]:
        return [shard] if (shard := self._shard(z, block, level)).exists() else []

    def write_plane(self, z: int, plane: np.ndarray) -> None:
        if plane.shape != self.shape[1:]:
            raise SmartEMError(f"{self.path}: takes planes of {self.shape[1:]}, not {plane.shape}.")
        for box in self.blocks():
            self.write(z, box, plane[box.slices])

    def __getitem__(self, index: Any) -> np.ndarray:
        """Read as from a (z, y, x) array."""
        within = _within(index, self.shape)
        reached = [np.arange(size)[part] for size, part in zip(self.shape, within, strict=True)]
        if all(np.size(each) for each in reached):
            corners = np.array([(np.min(each), np.max(each)) for each in reached[1:]]).T
            for z in np.ravel(reached[0]).tolist():
                self._checked_shards(z, Box(*corners[0].tolist(), *(corners[1] + 1).tolist()), 0)
        with _reading(self.path):
            return np.asarray(self._array(0)[within].read().result())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __len__(self) -> int:
        return self.depth

    def erase(self, z: int) -> None:
        for level in range(self.levels):
            shutil.rmtree(self.path / str(level) / "c" / str(z), ignore_errors=True)

    def build_pyramid(self, planes: Sequence[int], workers: Workers) -> None:
        filled, side = {z: self.filled_blocks([z]) for z in planes}, self.block_px
        for level in range(1, self.levels):
            corners = {
                (z, (box.top >> level) // side * side, (box.left >> level) // side * side)
                for z, boxes in filled.items()
                for box in boxes
            }
            frame = self.box(level)
            blocks = [
                (z, Box.of((side, side), top, left).intersect(frame), level)
                for z, top, left in sorted(corners)
            ]
            # A small block takes less time than sending it to a worker does.
            chosen = Workers() if frame.area < _CHUNK_PX**2 else workers
            chosen.map(self._downsample, blocks, f"pyramid level {level}")

    def _downsample(self, block: tuple[int, Box, int]) -> None:
        z, box, level = block
        with self.writing(z, box, level) as put:
            for piece in box.blocks(PIECE_PX // 2):
                finer = Box(*(2 * edge for edge in piece)).intersect(self.box(level - 1))
                put(piece, halve(self.read(z, finer, level - 1), self.is_labels))
