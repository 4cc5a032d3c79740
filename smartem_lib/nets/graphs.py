"""The ONNX graphs in model files."""

from collections.abc import Mapping

import numpy as np
import onnx

from smartem_lib.nets.model_file import GRAPH_KEY


def float_graph(arrays: Mapping[str, np.ndarray]) -> onnx.ModelProto:
    """The graph of a model file, with its weights put in."""
    model = onnx.load_from_string(arrays[GRAPH_KEY].tobytes())
    for weight in list(model.graph.input)[1:]:
        values = arrays[weight.name].astype(np.float32)
        model.graph.initializer.append(onnx.numpy_helper.from_array(values, weight.name))
    del model.graph.input[1:]
    return model
