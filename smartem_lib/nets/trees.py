"""Boosted trees as a model file, whose ONNX graph takes a row of features for each case."""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load_file, save

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_stamp
from smartem_lib.nets.model import open_session, sigmoid
from smartem_lib.nets.model_file import GRAPH_KEY, ModelCard, read_card

_UNCORRECTED = (1, 0)


def predict_trees(path: Path, role: str, features: Mapping[str, np.ndarray]) -> np.ndarray:
    """A probability for each case."""
    card, session = _opened(path, role, file_stamp(path))
    names = card.architecture["features"]
    if unknown := set(names) - set(features):
        raise SmartEMError(
            f"{path}: needs the feature '{min(unknown)}', which this release does not measure. "
            "Train it again."
        )
    rows = np.ascontiguousarray(np.array([features[name] for name in names], np.float32).T)
    logits = (
        session.run(None, {"features": rows})[0][:, 0] if len(rows) else np.empty(0, np.float32)
    )
    slope, offset = card.correction or _UNCORRECTED
    return sigmoid(slope * logits + offset)


def with_correction(path: Path, correction: tuple[float, float], learned_from: str) -> bytes:
    """The content of a model file. The correction follows any earlier one."""
    card = read_card(path)
    first_source = card.trained_on.partition("; then corrected by ")[0]
    (slope, offset), earlier = correction, card.correction or _UNCORRECTED
    changes = {
        "correction": (slope * earlier[0], slope * earlier[1] + offset),
        "trained_on": f"{first_source}; then corrected by {learned_from}",
    }
    return save(
        load_file(path), {"card": ModelCard(**card.model_dump() | changes).model_dump_json()}
    )


@lru_cache(maxsize=2)
def _opened(path: Path, role: str, _stamp: object) -> tuple[ModelCard, Any]:
    return read_card(path, role), open_session(load_file(path)[GRAPH_KEY].tobytes())
