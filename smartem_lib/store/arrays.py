"""Intermediate arrays: NumPy's .npz, plain or in one Zstandard frame, and without pickles."""

import io
import shutil
import zipfile
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from smartem_lib.core.errors import MEND, SmartEMError
from smartem_lib.core.files import check_version, file_stamp, replacing, write_bytes

FORMAT_VERSION = 1
SUFFIX = ".npz.zst"

RequiredArrays = Mapping[str, tuple[type, int]]
"""For each array that a file must hold, its kind of values and its number of axes."""

_KINDS = {
    np.uint8: "uint8",
    np.integer: "whole numbers",
    np.number: "numbers",
    np.str_: "text",
}


def save_arrays(path: Path, **arrays: Any) -> Path:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)
    return write_bytes(path, bytes(imagecodecs.zstd_encode(buffer.getvalue(), level=1)))


def load_arrays(path: Path, expected: RequiredArrays | None = None) -> dict[str, np.ndarray]:
    """Where NAME.npz.zst is absent, a plain NAME.npz stands for it, or its folder's pack."""
    if not path.exists() and path.with_suffix("").exists():
        path = path.with_suffix("")
    try:
        if stamp := file_stamp(pack_of(path.parent)):
            name, path = path.name, pack_of(path.parent)
            content = _opened(path, stamp).read(name)
        else:
            content = path.read_bytes()
        if path.suffix != ".npz":
            content = bytes(imagecodecs.zstd_decode(content))
        with np.load(io.BytesIO(content)) as archive:
            arrays = dict(archive)
    except (OSError, EOFError, KeyError, RuntimeError, ValueError, zipfile.BadZipFile) as error:
        raise SmartEMError(f"{path}: is missing or damaged. {MEND}") from error
    check_version(path, int(arrays.pop("format_version", 1)), FORMAT_VERSION)
    for name, (kind, axes) in (expected or {}).items():
        array = arrays.get(name)
        if array is None or not np.issubdtype(array.dtype, kind) or array.ndim != axes:
            raise SmartEMError(
                f"{path}: needs an array '{name}' of {_KINDS[kind]} with {axes} axes. Change the "
                "rule that writes it, as docs/files.md describes."
            )
    return arrays


def pack(folder: Path, to: Path | None = None) -> None:
    """Turn a folder of arrays into one zip file, because clusters limit the number of files.

    `load_arrays` then finds them in that folder, or in the folder `to` if that is given.
    """
    with replacing(pack_of(to or folder)) as partial, zipfile.ZipFile(partial, "w") as packed:
        for path in sorted(folder.glob(f"[!.]*{SUFFIX}")):
            packed.writestr(zipfile.ZipInfo(path.name), path.read_bytes())
    shutil.rmtree(folder)


def pack_of(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.zip")


@lru_cache(maxsize=2)
def _opened(packed: Path, _stamp: object) -> zipfile.ZipFile:
    """Reading its index takes longer than reading a small tile."""
    return zipfile.ZipFile(packed)


class Folders:
    """The folders that the jobs of one rule wrote, seen as one."""

    def __init__(self, folders: Path | Sequence[Path]) -> None:
        self._folders = [folders] if isinstance(folders, Path) else list(folders)

    @cached_property
    def _folder_of(self) -> dict[str, Path]:
        return {
            path.name.removesuffix(".zst"): folder
            for folder in self._folders
            for path in folder.glob("*")
        }

    def __truediv__(self, name: str) -> Path:
        if folder := self._folder_of.get(name.removesuffix(".zst")):
            return folder / name
        place = self._folders[0] if len(self._folders) == 1 else self._folders[0].parent / "*"
        raise SmartEMError(f"{place / name}: is missing. {MEND}")
