"""Which container a path is, and its stacks."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

from smartem_lib.core.errors import SmartEMError
from smartem_lib.readers.containers.chunked import chunked_stacks, is_chunked
from smartem_lib.readers.containers.picture import picture_stacks
from smartem_lib.readers.containers.stack import Stack
from smartem_lib.readers.containers.tiff import tiff_stacks

TIFF_SUFFIXES = {".tif", ".tiff", ".btf", ".tf8"}
HDF5_SUFFIXES = {".h5", ".hdf5", ".hdf"}
MRC_SUFFIXES = {".mrc", ".mrcs", ".st", ".rec", ".ali"}
PICTURE_SUFFIXES = {".png", ".bmp", ".jpg", ".jpeg", *TIFF_SUFFIXES}
_SUFFIXES = {*PICTURE_SUFFIXES, *HDF5_SUFFIXES, *MRC_SUFFIXES}


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.name.startswith(".") and path.is_file()


def is_container(path: Path) -> bool:
    """One source of planes, as against a folder of several."""
    return path.is_file() or is_chunked(path)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except SmartEMError:
        raise
    except Exception as error:  # Decoders raise almost anything on a damaged file.
        cause = str(error).partition(" [")[0][:300]
        raise SmartEMError(
            f"{path}: cannot be read as an image ({type(error).__name__}: {cause}). "
            "Restore it from a copy, or move it out of the folder."
        ) from error


def stacks_in(path: Path) -> dict[str, Stack]:
    """By the name of their channel or dataset."""
    with reading(path):
        status = path.stat()
        return _stacks_in(path.absolute(), (status.st_size, status.st_mtime_ns, status.st_ino))


@lru_cache(maxsize=32)
def _stacks_in(path: Path, _stamp: object) -> dict[str, Stack]:
    """Kept, because finding the planes of a long stack takes time in proportion to them."""
    suffix = path.suffix.lower()
    if path.is_dir():
        return chunked_stacks(path)
    if suffix in HDF5_SUFFIXES:
        from smartem_lib.readers.containers.hdf5 import hdf5_stacks

        return hdf5_stacks(path)
    if suffix in MRC_SUFFIXES:
        from smartem_lib.readers.containers.mrc import mrc_stacks

        return mrc_stacks(path)
    return tiff_stacks(path) if suffix in TIFF_SUFFIXES else picture_stacks(path)
