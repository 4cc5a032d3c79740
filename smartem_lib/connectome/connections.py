"""From synapses between supervoxels to connections between neurons."""

import networkx as nx
import pandas as pd

from smartem_lib.core.files import replacing
from smartem_lib.segment.neurons import neurons_of
from smartem_lib.store.results import Results
from smartem_lib.store.tables import load_table, publish_table

# Ten pixels of full certainty. With less, the network has seen no such side.
_MIN_EVIDENCE = 10 * 255


def assign_partners(
    synapses: pd.DataFrame, sites: pd.DataFrame, assignment: pd.DataFrame
) -> pd.DataFrame:
    """Add the neuron that most surely sends and the one that receives, each with its site.

    Neuron 0 stands for a side that was not found.
    """
    by_neuron = sites.merge(assignment).drop(columns="id").groupby(["synapse", "neuron"]).sum()
    table = synapses.set_index("synapse")
    for side in ("pre", "post"):
        best = by_neuron[by_neuron[side] >= _MIN_EVIDENCE].sort_values(side, kind="stable")
        best = best.reset_index().drop_duplicates("synapse", keep="last").set_index("synapse")
        table[side] = best.neuron.reindex(table.index, fill_value=0).astype(int)
        for axis in "zyx":
            site = (best[f"{side}_{axis}"] / best[side]).reindex(table.index)
            table[f"{side}_{axis}"] = site.fillna(table[axis])
    return table.reset_index()


def connections_of(synapses: pd.DataFrame, min_synapses: int) -> pd.DataFrame:
    """Without autapses, strongest first."""
    wired = synapses[(synapses.pre > 0) & (synapses.post > 0) & (synapses.pre != synapses.post)]
    table = wired.groupby(["pre", "post"], as_index=False).agg(
        synapses=("synapse", "size"), voxels=("voxels", "sum")
    )
    table = table[table.synapses >= min_synapses]
    return table.sort_values("synapses", ascending=False, kind="stable")


def publish_connectome(results: Results, min_per_connection: int) -> dict[str, int]:
    """Write the tables of synapses and connections and the wiring graph, and count them."""
    found, sites = (load_table(results.graph(name)) for name in ("synapses", "sites"))
    ids = sites.id.unique()
    found = assign_partners(
        found, sites, pd.DataFrame({"id": ids, "neuron": neurons_of(results, ids)})
    )
    is_autapse = (found.pre == found.post) & (found.pre > 0)
    synapses, neurons = found[~is_autapse], load_table(results.table("neurons")).set_index("neuron")
    connections = connections_of(synapses, min_per_connection)
    graph = nx.from_pandas_edgelist(connections, "pre", "post", True, nx.DiGraph)
    shown = neurons[neurons.index.isin(graph.nodes) | (neurons["name"] != "")]
    graph.add_nodes_from(shown[["name", "volume_um3", "z", "y", "x"]].to_dict("index").items())
    with replacing(results.root / "tables" / "connectome.graphml") as partial:
        nx.write_graphml_xml(graph, partial, named_key_ids=True)
    for side in ("pre", "post"):
        connections[f"{side}_name"] = connections[side].map(neurons["name"]).astype(str)
    publish_table(results.table("synapses"), synapses)
    publish_table(results.table("connections"), connections)
    return {
        "synapses": len(synapses),
        "autapses": int(is_autapse.sum()),
        "synapses_without_partner": int(((synapses.pre == 0) | (synapses.post == 0)).sum()),
        "connections": len(connections),
    }
