"""Boosted trees as a model file, whose ONNX graph takes a row of features for each case."""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load_file

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_stamp
from smartem_lib.nets.model import open_session, sigmoid
from smartem_lib.nets.model_file import GRAPH_KEY, read_card


def predict_trees(path: Path, role: str, features: Mapping[str, np.ndarray]) -> np.ndarray:
    """A probability for each case."""
    names, session = _opened(path, role, file_stamp(path))
    if unknown := set(names).difference(features):
        raise SmartEMError(
            f"{path}: needs the feature '{min(unknown)}', which this release does not measure. "
            "Train it again."
        )
    rows = np.array([features[name] for name in names], np.float32).T
    if not len(rows):
        return np.empty(0, np.float32)
    return sigmoid(session.run(None, {"features": np.ascontiguousarray(rows)})[0][:, 0])


@lru_cache(maxsize=2)
def _opened(path: Path, role: str, _stamp: object) -> tuple[list[str], Any]:
    names = read_card(path, role).architecture["features"]
    return names, open_session(load_file(path)[GRAPH_KEY].tobytes())
