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


def with_first_outputs(graph: bytes, outputs: int) -> bytes:
    """It leaves the others out before a U-Net unfolds its channels, which is slow."""
    model = onnx.load_from_string(graph)
    *steps, unfold = model.graph.node
    if unfold.op_type != "DepthToSpace":
        return graph
    stride = onnx.helper.get_node_attr_value(unfold, "blocksize")
    bounds = {"kept_from": 0, "kept_to": outputs * stride**2, "kept_axis": 1}
    for name, value in bounds.items():
        model.graph.initializer.append(onnx.numpy_helper.from_array(np.array([value]), name))
    cut = onnx.helper.make_node("Slice", [unfold.input[0], *bounds], ["kept"])
    unfold.input[0] = "kept"
    model.graph.node.insert(len(steps), cut)
    model.graph.output[0].type.tensor_type.shape.dim[1].dim_value = outputs
    return bytes(model.SerializeToString())
