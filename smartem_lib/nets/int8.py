"""A network's graph in 8-bit integers, which a CPU runs faster than floats."""

import logging
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnxruntime import quantization

# Of the mean difference in the outputs, as a share of their spread.
_MAX_ERROR = 0.05


class _Examples(quantization.CalibrationDataReader):
    def __init__(self, examples: Sequence[np.ndarray]) -> None:
        self._feeds = ({"planes": planes[None]} for planes in examples)

    def get_next(self) -> dict[str, np.ndarray] | None:
        return next(self._feeds, None)


def int8_graph(floats: onnx.ModelProto, examples: Sequence[np.ndarray]) -> bytes | None:
    """Scaled to what the network meets in these (channel, y, x) inputs.

    None if rounding changes its answers to them too much.
    """
    examples = [np.ascontiguousarray(planes, np.float32) for planes in examples]
    with tempfile.TemporaryDirectory() as scratch:
        folded, rounded = Path(scratch) / "folded.onnx", Path(scratch) / "int8.onnx"
        options = onnxruntime.SessionOptions()
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
        options.optimized_model_filepath = str(folded)
        onnxruntime.InferenceSession(floats.SerializeToString(), options, ["CPUExecutionProvider"])
        stem = next(node for node in onnx.load(folded).graph.node if node.op_type == "Conv")
        logging.disable(logging.WARNING)  # It advises the folding that has just been done.
        try:
            quantization.quantize_static(
                folded,
                rounded,
                _Examples(examples),
                per_channel=True,
                # Without VNNI, sums of full 8-bit products saturate. Seven bits suit every CPU.
                reduce_range=True,
                activation_type=quantization.QuantType.QUInt8,
                # The image keeps its precision, and on so few channels floats are faster too.
                nodes_to_exclude=[stem.name],
            )
        finally:
            logging.disable(logging.NOTSET)
        graph = rounded.read_bytes()
    exact, rough = (_answers(g, examples) for g in (floats.SerializeToString(), graph))
    return graph if np.abs(rough - exact).mean() <= _MAX_ERROR * exact.std() else None


def _answers(graph: bytes, examples: Sequence[np.ndarray]) -> np.ndarray:
    session = onnxruntime.InferenceSession(graph, providers=["CPUExecutionProvider"])
    return np.concatenate([session.run(None, {"planes": p[None]})[0].ravel() for p in examples])
