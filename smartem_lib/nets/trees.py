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


def predict_trees(path: Path, role: str, features: Mapping[str, np.ndarray]) -> np.ndarray:
    """A probability for each case."""
    terms = terms_of(path, role, features)
    correction = _opened(path, role, file_stamp(path))[0].correction or {}
    logits = terms["logit"] + sum(weight * terms[name] for name, weight in correction.items())
    return sigmoid(logits.astype(np.float32))


def terms_of(path: Path, role: str, features: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """All that a correction may weigh."""
    card, session = _opened(path, role, file_stamp(path))
    names = card.architecture["features"]
    if unknown := {*names, *(card.correction or ())} - {*features, "logit", "constant"}:
        raise SmartEMError(
            f"{path}: needs the feature '{min(unknown)}', which this release does not measure. "
            "Train it again."
        )
    rows = np.ascontiguousarray(np.array([features[name] for name in names], np.float32).T)
    logits = (
        session.run(None, {"features": rows})[0][:, 0] if len(rows) else np.empty(0, np.float32)
    )
    return {**features, "logit": logits, "constant": np.ones_like(logits)}


def with_correction(path: Path, correction: Mapping[str, float], learned_from: str) -> bytes:
    """The content of a model file. The correction takes the place of any earlier one."""
    card = read_card(path)
    first_source = card.trained_on.partition("; then corrected by ")[0]
    changes = {
        "correction": correction,
        "trained_on": f"{first_source}; then corrected by {learned_from}",
    }
    return save(
        load_file(path), {"card": ModelCard(**card.model_dump() | changes).model_dump_json()}
    )


@lru_cache(maxsize=2)
def _opened(path: Path, role: str, _stamp: object) -> tuple[ModelCard, Any]:
    return read_card(path, role), open_session(load_file(path)[GRAPH_KEY].tobytes())
