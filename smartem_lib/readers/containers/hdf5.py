"""HDF5 files."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from smartem_lib.readers.containers.datasets import gathered, named_axes, sizes_in
from smartem_lib.readers.containers.stack import MAX_CHANNELS, Stack, array_stacks, guessed_axes


def hdf5_stacks(path: Path) -> dict[str, Stack]:
    arrays = {}

    def visit(name: str, node: Any) -> None:
        is_numbers = isinstance(node, h5py.Dataset) and node.dtype.kind in "buif"
        if is_numbers and sum(side > MAX_CHANNELS for side in node.shape or ()) >= 2:
            attributes = {**node.parent.attrs, **node.attrs}
            given = (*map(attributes.get, ("axistags", "axes")), [d.label for d in node.dims])
            named = next(filter(None, (named_axes(names, node.ndim) for names in given)), None)
            axes = named or guessed_axes(node.shape)
            header, cut = sizes_in(attributes, axes), partial(_cut, path, name)
            arrays[name] = array_stacks(cut, node.shape, node.dtype, axes, header)

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)
    return gathered(arrays)


def _cut(path: Path, name: str, index: tuple[Any, ...]) -> np.ndarray:
    with h5py.File(path, "r", locking=False) as file:
        return np.asarray(file[name][index])
