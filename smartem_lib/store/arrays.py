"""Intermediate arrays: NumPy's .npz in one Zstandard frame, with a version and no pickles."""

import io
import zipfile
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import check_version, write_bytes

FORMAT_VERSION = 1


def save_arrays(path: Path, **arrays: Any) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)
    write_bytes(path, bytes(imagecodecs.zstd_encode(buffer.getvalue(), level=1)))


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with np.load(io.BytesIO(imagecodecs.zstd_decode(path.read_bytes()))) as archive:
            arrays = dict(archive)
    except (OSError, RuntimeError, ValueError, zipfile.BadZipFile) as error:
        raise SmartEMError(
            f"{path}: missing or damaged. Delete the results folder and run `analysis` again; "
            "nothing is imaged twice."
        ) from error
    check_version(path, int(arrays.pop("format_version")), FORMAT_VERSION)
    return arrays
