"""A box of a volume in the formats of other programs, written a block at a time."""

import io
import json
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.core.files import check_disk_space
from smartem_lib.core.geometry import Box
from smartem_lib.core.outputs import new_output
from smartem_lib.core.progress import log, progress
from smartem_lib.store.volume import Volume, halve

_CHUNK_PX = 512
_BLOCK_PX = 2048
_LARGEST_PLAIN_TIFF = 2**32 - 2**25


@dataclass(frozen=True)
class Cutout:
    volume: Volume
    planes: range
    box: Box

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.planes), *self.box.shape

    @property
    def voxel_nm(self) -> list[float]:
        return np.take(self.volume.voxel_nm, [0, 1, 1]).astype(float).tolist()

    @property
    def origin_nm(self) -> list[float]:
        return np.multiply([self.planes.start, *self.box.origin], self.voxel_nm).tolist()

    def blocks(self) -> Iterator[tuple[int, Box, np.ndarray]]:
        """Each at its place within the cutout."""
        for z in progress(range(len(self.planes)), f"export {self.volume.name}", len(self.planes)):
            for box in Box.of(self.box.shape).blocks(_BLOCK_PX):
                yield z, box, self.volume.read(self.planes[z], box.shift(*self.box.origin))


def export_stack(cutout: Cutout, kind: str, out: Path) -> None:
    """`out` appears only once it is whole."""
    with new_output(out) as partial:
        try:
            WRITERS[kind](cutout, partial)
        except ValueError as error:  # So TensorStore reports a failed write.
            if not (found := re.search(r"os_error_code='(\d+)'", str(error))):
                raise
            raise OSError(int(found[1]), os.strerror(int(found[1]))) from error


def _write_tiff(cutout: Cutout, path: Path) -> None:
    """Uncompressed, which is what lets Fiji open it as a virtual stack."""
    import tifffile

    (depth, rows, columns), dtype = cutout.shape, cutout.volume.dtype
    section_nm, pixel_nm, _ = cutout.voxel_nm
    check_disk_space(path, size := depth * rows * columns * dtype.itemsize)
    if dtype == np.uint64:
        log.warning("Fiji cannot open a TIFF of 64-bit labels. For it, export N5 or HDF5.")
    # Beyond 4 GB, ImageJ lists only the first page, and lets the others follow it.
    is_large = size > _LARGEST_PLAIN_TIFF
    if size / depth > _LARGEST_PLAIN_TIFF:
        log.warning("ImageJ cannot open sections of over 4 GB. For Fiji, export N5 or a --box.")
    # tifffile's own ImageJ mode refuses labels of 32 bits, which ImageJ does read.
    start, _ = tifffile.imwrite(  # type: ignore[misc]
        path,
        shape=cutout.shape[is_large:],
        dtype=dtype,
        bigtiff=size / depth > _LARGEST_PLAIN_TIFF,
        photometric="minisblack",
        description=tifffile.imagej_description(cutout.shape, "ZYX", spacing=section_nm, unit="nm"),
        resolution=(1 / pixel_nm, 1 / pixel_nm),
        resolutionunit="none",
        metadata=None,
        returnoffset=True,
    )
    with path.open("r+b") as file:
        for z, box, block in cutout.blocks():
            for y, row in enumerate(block, box.top):
                file.seek(start + ((z * rows + y) * columns + box.left) * dtype.itemsize)
                file.write(row.tobytes())


class _Forbearing(io.FileIO):
    """It keeps a failed write to itself, because HDF5 crashes when it meets one."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        left = whole = memoryview(content).cast("B")
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0


def _write_hdf5(cutout: Cutout, path: Path) -> None:
    import h5py

    chunks = (1, *(min(side, _CHUNK_PX) for side in cutout.box.shape))
    with _Forbearing(path, "w+") as stream, h5py.File(stream, "w") as file:
        dataset = file.create_dataset(
            cutout.volume.name, cutout.shape, cutout.volume.dtype, chunks=chunks, compression=1
        )
        dataset.attrs["element_size_um"] = np.divide(cutout.voxel_nm, 1000)
        dataset.attrs["resolution"], dataset.attrs["offset"] = cutout.voxel_nm, cutout.origin_nm
        for z, box, block in cutout.blocks():
            dataset[z, *box.slices] = block
            if stream.failure:
                break
    if stream.failure:
        raise stream.failure


def _write_pyramid(cutout: Cutout, create: Callable[[int, list[int]], Any]) -> int:
    """`create` gives the (z, y, x) array of a level. Returns the number of levels."""
    array, level = create(0, list(cutout.shape)), 0
    for z, box, block in cutout.blocks():
        array[z, *box.slices] = block
    while max(array.shape[1:]) > _CHUNK_PX:
        finer, level = array, level + 1
        array = create(level, [finer.shape[0], *(-(-side // 2) for side in finer.shape[1:])])
        for z in range(finer.shape[0]):
            for box in Box.of(finer.shape[1:]).blocks(_BLOCK_PX):
                halved = halve(finer[z, *box.slices].read().result(), cutout.volume.is_labels)
                array[z, *Box.of(halved.shape, box.top // 2, box.left // 2).slices] = halved
    return level + 1


def _create(driver: str, path: Path, dtype: np.dtype, metadata: dict[str, Any]) -> Any:
    import tensorstore

    spec = {"driver": driver, "kvstore": {"driver": "file", "path": str(path.absolute())}}
    context = tensorstore.Context({"file_io_sync": False})
    about = spec | {"metadata": metadata}
    return tensorstore.open(about, create=True, dtype=dtype, context=context).result()


def _write_zarr2(cutout: Cutout, path: Path) -> None:
    def create(level: int, shape: list[int]) -> Any:
        metadata = {
            "shape": shape,
            "chunks": [1, _CHUNK_PX, _CHUNK_PX],
            "compressor": {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1},
            "dtype": cutout.volume.dtype.str,
            "fill_value": 0,
            "dimension_separator": "/",
        }
        return _create("zarr", path / str(level), cutout.volume.dtype, metadata)

    def dataset(level: int) -> dict[str, Any]:
        size_nm = np.multiply(cutout.voxel_nm, [1, 2**level, 2**level])
        centre_nm = cutout.origin_nm + (size_nm - cutout.voxel_nm) / 2
        transforms = [
            {"type": "scale", "scale": size_nm.tolist()},
            {"type": "translation", "translation": centre_nm.tolist()},
        ]
        return {"path": str(level), "coordinateTransformations": transforms}

    multiscale = {
        "version": "0.4",
        "name": cutout.volume.name,
        "axes": [{"name": axis, "type": "space", "unit": "nanometer"} for axis in "zyx"],
        "datasets": [dataset(level) for level in range(_write_pyramid(cutout, create))],
    }
    labels = {"image-label": {"version": "0.4"}} if cutout.volume.is_labels else {}
    (path / ".zattrs").write_text(json.dumps({"multiscales": [multiscale], **labels}, indent=1))
    (path / ".zgroup").write_text(json.dumps({"zarr_format": 2}))


def _write_n5(cutout: Cutout, path: Path) -> None:
    """As the N5 viewer lays it out. N5 lists its axes from x on."""
    sizes = {"pixelResolution": {"dimensions": cutout.voxel_nm[::-1], "unit": "nm"}}

    def create(level: int, shape: list[int]) -> Any:
        metadata = {
            "dimensions": shape[::-1],
            "blockSize": [_CHUNK_PX, _CHUNK_PX, 1],
            "compression": {"type": "gzip", "level": 1},
            "downsamplingFactors": [2**level, 2**level, 1],
            "offset": cutout.origin_nm[::-1],
        }
        return _create("n5", path / f"s{level}", cutout.volume.dtype, metadata | sizes).T

    scales = [[2**level, 2**level, 1] for level in range(_write_pyramid(cutout, create))]
    (path / "attributes.json").write_text(json.dumps({"n5": "2.5.1", "scales": scales, **sizes}))


WRITERS = {"tiff": _write_tiff, "zarr2": _write_zarr2, "n5": _write_n5, "hdf5": _write_hdf5}
