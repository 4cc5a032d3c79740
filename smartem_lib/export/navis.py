"""A neuron for navis, the library that most analyses of connectomes use."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from smartem_lib.core.errors import SmartEMError
from smartem_lib.segment.neurons import in_nanometres


def as_navis(
    swc: Path, neuron: pd.Series, synapses: pd.DataFrame | None, voxel_nm: tuple[float, float]
) -> Any:
    """`neuron` is its row of the table, and `synapses` the whole table of those."""
    try:
        import navis
    except ModuleNotFoundError as error:
        raise SmartEMError("This needs navis. Run `pip install navis`.") from error
    tree = navis.read_swc(swc)
    tree.id, tree.name = int(neuron.neuron), neuron["name"] or str(neuron.neuron)
    # Otherwise navis takes the thickest node of any dendrite for a cell body.
    tree.kind, tree.soma = neuron.get("kind", "unknown"), None
    if synapses is not None:
        connectors = pd.concat(_connectors(synapses, tree.id, voxel_nm))
        nearest = tree.snap(connectors[["x", "y", "z"]].to_numpy())[0] if len(connectors) else []
        tree.connectors = connectors.assign(node_id=nearest).reset_index(drop=True)
    return tree


def _connectors(
    synapses: pd.DataFrame, neuron: int, voxel_nm: tuple[float, float]
) -> Iterator[pd.DataFrame]:
    """navis numbers the sites that send 0, and those that receive 1."""
    for number, (side, other) in enumerate([("pre", "post"), ("post", "pre")]):
        own = synapses[synapses[side] == neuron]
        places = dict(zip("zyx", in_nanometres(own, voxel_nm, f"{side}_").values(), strict=True))
        table = pd.DataFrame({"connector_id": own.synapse, "type": number, **places})
        yield table.assign(partner=own[other]).join(own.filter(["on_spine"]))
