"""MRC files. Their rows run from the bottom up, except in Thermo Fisher's."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from smartem_lib.readers.containers.stack import Header, Stack, array_stacks, length_nm

_UNSET_ANGSTROMS = 1
_SAMPLED_ROWS = 64
_IMOD_STAMP_AT = 152


@contextmanager
def _mapped(path: Path) -> Iterator[Any]:
    """Mapped for each read, so that what has been read does not stay in memory."""
    with warnings.catch_warnings():
        # Many programs leave out the stamps that a strict reading asks for.
        warnings.simplefilter("ignore")
        with mrcfile.mmap(path, permissive=True) as file:
            if file.data is None:
                raise ValueError("it is shorter than its header says, or of an unknown mode")
            yield file


def mrc_stacks(path: Path) -> dict[str, Stack]:
    with _mapped(path) as file:
        shape = (file.data.size // np.prod(file.data.shape[-2:]), *file.data.shape[-2:])
        dtype = file.data.dtype
        order = [abs(int(file.header[key])) for key in ("maps", "mapr", "mapc")]
        rows_run_up = not _is_top_down(file.header)
        with np.errstate(all="ignore"):
            sizes = [float(file.voxel_size[axis]) for axis in "xyz"]
        if dtype == np.int8 and _is_smoother_unsigned(file.data.reshape(shape)):
            dtype = np.dtype(np.uint8)
    pixel_nm, row_nm, section_nm = (
        None if size == _UNSET_ANGSTROMS else length_nm(size, "angstrom") for size in sizes
    )
    axes = "".join("xyz"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else "zyx"

    def cut(index: tuple[Any, ...]) -> np.ndarray:
        with _mapped(path) as file:
            upright = np.flip(file.data.reshape(shape), axes.index("y") if rows_run_up else ())
            return np.array(upright[index]).view(dtype)

    header = Header("the MRC header", pixel_nm, section_nm, row_nm=row_nm, rows_run_up=rows_run_up)
    return array_stacks(cut, [int(side) for side in shape], dtype, axes, header)


def _is_top_down(header: Any) -> bool:
    """As IMOD decides it. A file that IMOD has written has been turned already."""
    stamp = header.tobytes()[_IMOD_STAMP_AT : _IMOD_STAMP_AT + 4]
    is_of_fei = bytes(header.exttyp).startswith(b"FEI") and header.nversion == 20140
    return stamp not in (b"IMOD", b"DOMI") and bool(is_of_fei or header.mapr == -2)


def _is_smoother_unsigned(signed: np.ndarray) -> bool:
    """Programs disagree on the sign of bytes, and the wrong one wraps the grey values around."""
    rows = np.array(signed[len(signed) // 2, :: max(signed.shape[1] // _SAMPLED_ROWS, 1)])
    unsigned, as_is = (np.abs(np.diff(v.astype(int))).sum() for v in (rows.view(np.uint8), rows))
    return bool(unsigned <= as_is)
