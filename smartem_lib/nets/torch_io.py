"""Torch networks to and from model files. Only training needs this; inference needs no torch."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from safetensors.numpy import load_file, save
from torch import nn

from smartem_lib.core.files import write_bytes
from smartem_lib.core.progress import log
from smartem_lib.nets.graphs import float_graph
from smartem_lib.nets.int8 import int8_graph
from smartem_lib.nets.isovem import IsoVEM
from smartem_lib.nets.model_file import GRAPH_KEY, INT8_GRAPH_KEY, ModelCard, read_card
from smartem_lib.nets.unet import UNet


def build_network(card: ModelCard) -> nn.Module:
    return (IsoVEM if card.family == "transformer" else UNet)(**card.architecture)


def load_network(path: Path) -> nn.Module:
    network = build_network(read_card(path))
    weights = {k: v for k, v in load_file(path).items() if k not in (GRAPH_KEY, INT8_GRAPH_KEY)}
    network.load_state_dict({name: torch.from_numpy(values) for name, values in weights.items()})
    return network.eval()


def save_network(
    path: Path, network: nn.Module, card: ModelCard, examples: Sequence[np.ndarray] = ()
) -> None:
    """With `examples` of its input, the file also gets the network in 8-bit integers."""
    arrays = as_arrays(network, card)
    if examples and (rounded := int8_graph(float_graph(arrays), examples)):
        arrays[INT8_GRAPH_KEY] = np.frombuffer(rounded, np.uint8)
    elif examples:
        log.warning("%s: loses too much in 8-bit integers, so it runs in slower floats.", path)
    card = ModelCard.model_validate(card.model_dump() | {"has_int8": INT8_GRAPH_KEY in arrays})
    write_bytes(path, save(arrays, {"card": card.model_dump_json()}))


def as_arrays(network: nn.Module, card: ModelCard) -> dict[str, np.ndarray]:
    """Our own kernels are kept in half precision. The reference's stay exactly as they were."""
    arrays = {}
    for name, tensor in network.state_dict().items():
        halve = card.family == "unet" and tensor.ndim == 4
        arrays[name] = np.array((tensor.half() if halve else tensor).numpy(), order="C")
    if card.family != "transformer":  # Its windows depend on the size, so it runs in torch.
        arrays[GRAPH_KEY] = np.frombuffer(_graph_without_weights(network, card), np.uint8)
    return arrays


def _graph_without_weights(network: nn.Module, card: ModelCard) -> bytes:
    example = torch.zeros(1, card.architecture["inputs"], *[2 * card.side_multiple] * 2)
    graph = io.BytesIO()
    with warnings.catch_warnings():
        # Only the tracing exporter keeps the weights' names, and it warns that it is deprecated.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            network.eval(),
            (example,),
            graph,  # type: ignore[arg-type]
            input_names=["planes"],
            dynamic_axes={"planes": {2: "y", 3: "x"}},
            export_params=False,
            do_constant_folding=False,
            opset_version=17,
            dynamo=False,
        )
    return graph.getvalue()
