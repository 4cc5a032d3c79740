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
    """A U-Net whose last convolution computes no further ones."""
    model = onnx.load_from_string(graph)
    *steps, unfold = model.graph.node
    if unfold.op_type != "DepthToSpace":
        return graph
    channels = outputs * onnx.helper.get_node_attr_value(unfold, "blocksize") ** 2
    head = next(step for step in reversed(steps) if step.op_type == "Conv")
    # In 8 bits, its kernels and biases come from other steps, with a scale for each channel.
    sources = {step.output[0]: step.input for step in steps}
    names = {name for own in head.input[1:] for name in sources.get(own, [own])}
    for weight in model.graph.initializer:
        if weight.name in names:
            kept = onnx.numpy_helper.to_array(weight)[:channels]
            weight.CopyFrom(onnx.numpy_helper.from_array(kept, weight.name))
    del model.graph.value_info[:]
    model.graph.output[0].type.tensor_type.shape.dim[1].dim_value = outputs
    return bytes(model.SerializeToString())
