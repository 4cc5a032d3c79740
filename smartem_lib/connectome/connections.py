"""From synapses between supervoxels to connections between neurons."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from smartem_lib.core.files import replacing
from smartem_lib.core.progress import log
from smartem_lib.readers.edits import Edit
from smartem_lib.store.columns import FOUND_SYNAPSES, SITES
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import column_error, load_table, read_whole_runs

# Ten pixels of full certainty. With less, the network has seen no such side.
_MIN_EVIDENCE = 10 * 255
_MIN_PARTNER_SHARE = 0.25
_POINTING_NM = 300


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
        table[side] = best.neuron.reindex(table.index, fill_value=0).astype(np.uint64)
        for axis in "zyx":
            site = (best[f"{side}_{axis}"] / best[side]).reindex(table.index)
            table[f"{side}_{axis}"] = site.fillna(table[axis])
    return table.reset_index()


def postsynaptic_partners(
    synapses: pd.DataFrame, sites: pd.DataFrame, assignment: pd.DataFrame
) -> pd.DataFrame:
    """A row for each neuron that receives at a synapse, of which a polyadic one has several."""
    evidence = sites.merge(assignment).groupby(["synapse", "neuron"], as_index=False).post.sum()
    table = evidence.rename(columns={"post": "evidence"}).merge(
        synapses[["synapse", "pre", "post"]]
    )
    table = table[table.neuron != table.pre]
    strongest = table.groupby("synapse").evidence.transform("max")
    is_further = (table.evidence >= _MIN_EVIDENCE) & (
        table.evidence >= _MIN_PARTNER_SHARE * strongest
    )
    table = table[is_further | (table.neuron == table.post)]
    table["share"] = table.evidence / table.groupby("synapse").evidence.transform("sum")
    table = table.sort_values(["synapse", "share"], ascending=[True, False])
    return table[["synapse", "pre", "neuron", "share"]].rename(columns={"neuron": "post"})


def synapse_at(
    synapses: pd.DataFrame, voxel: Sequence[int], voxel_nm: tuple[float, float]
) -> int | None:
    """The number of the one nearest to a point, if any is near."""
    offsets_nm = (synapses[["z", "y", "x"]].to_numpy() - voxel) * np.take(voxel_nm, [0, 1, 1])
    distances_nm = np.linalg.norm(offsets_nm, axis=1)
    is_near = distances_nm.min(initial=np.inf) <= _POINTING_NM
    return int(synapses.synapse.iloc[distances_nm.argmin()]) if is_near else None


def rejected_and_turned(
    synapses: pd.DataFrame, edits: Sequence[Edit], voxel_nm: tuple[float, float]
) -> tuple[set[int], set[int]]:
    """The numbers of the synapses that the edits reject, and of those that they turn."""
    rejected, turned = set[int](), set[int]()
    for edit in (edit for edit in edits if edit.action in ("reject", "turn")):
        if (number := synapse_at(synapses, edit.voxels[0], voxel_nm)) is None:
            log.warning("%s: no synapse is found there now, so it has no effect.", edit.place)
        elif edit.action == "reject":
            rejected.add(number)
        else:
            turned ^= {number}
    return rejected, turned


def with_sides_exchanged(sites: pd.DataFrame, turned: set[int]) -> pd.DataFrame:
    other_side = {
        f"{side}{axis}": f"{other}{axis}"
        for side, other in (("pre", "post"), ("post", "pre"))
        for axis in ("", "_z", "_y", "_x")
    }
    is_turned = sites.synapse.isin(turned)
    return pd.concat([sites[~is_turned], sites[is_turned].rename(columns=other_side)])


def synapses_with_partners(
    synapses: Path,
    sites_path: Path,
    neurons: Assignment,
    edits: Sequence[Edit],
    voxel_nm: tuple[float, float],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The proofread synapses with their two neurons, and all the neurons that receive at each."""
    found = load_table(synapses, FOUND_SYNAPSES)
    rejected, turned = rejected_and_turned(found, edits, voxel_nm)
    found = found[~found.synapse.isin(rejected)]
    assigned, partners = [], []
    for stored in read_whole_runs(sites_path, SITES, "synapse"):
        sites, ids = with_sides_exchanged(stored[list(SITES)], turned), stored.id.unique()
        assignment = pd.DataFrame({"id": ids, "neuron": neurons.of(ids)})
        sites = sites[sites.id.isin(assignment.id[assignment.neuron > 0])]
        own = found[found.synapse.isin(sites.synapse)]
        assigned.append(assign_partners(own, sites, assignment))
        partners.append(postsynaptic_partners(assigned[-1], sites, assignment))
    if pd.concat(assigned).synapse.duplicated().any():
        raise column_error(sites_path, "synapse", "must have the rows of each synapse together")
    # A synapse with no supervoxel beside it is in no part.
    alone = found[~found.synapse.isin(pd.concat(assigned).synapse)]
    assigned.append(assign_partners(alone, sites[:0], assignment))
    return (
        pd.concat(assigned).sort_values("synapse", ignore_index=True),
        pd.concat(partners).sort_values("synapse", kind="stable", ignore_index=True),
    )


def connections_of(synapses: pd.DataFrame, min_synapses: int) -> pd.DataFrame:
    """Without autapses, strongest first."""
    wired = synapses[(synapses.pre > 0) & (synapses.post > 0) & (synapses.pre != synapses.post)]
    table = wired.groupby(["pre", "post"], as_index=False).agg(
        synapses=("synapse", "size"), voxels=("voxels", "sum")
    )
    table = table[table.synapses >= min_synapses]
    return table.sort_values("synapses", ascending=False, kind="stable")


class Connectome(NamedTuple):
    synapses: pd.DataFrame
    autapses: pd.DataFrame
    """Those with one neuron on both sides, which are in no other table."""
    partners: pd.DataFrame
    connections: pd.DataFrame


def connectome_of(
    found: pd.DataFrame, partners: pd.DataFrame, neurons: pd.DataFrame, min_per_connection: int
) -> Connectome:
    """From what `synapses_with_partners` gives."""
    is_autapse = (found.pre == found.post) & (found.pre > 0)
    synapses, names = found[~is_autapse], neurons.set_index("neuron")["name"]
    connections = connections_of(synapses, min_per_connection)
    for side in ("pre", "post"):
        connections[f"{side}_name"] = (
            names.reindex(connections[side]).set_axis(connections.index).astype(str)
        )
    listed = partners[partners.synapse.isin(synapses.synapse)]
    return Connectome(synapses, found[is_autapse], listed, connections)


def write_wiring(path: Path, connections: pd.DataFrame, neurons: pd.DataFrame) -> None:
    """As GraphML, with the connected neurons and the named ones."""
    graph = nx.from_pandas_edgelist(connections, "pre", "post", ["synapses", "voxels"], nx.DiGraph)
    shown = neurons[neurons.neuron.isin(graph.nodes) | (neurons["name"] != "")].set_index("neuron")
    graph.add_nodes_from(shown[["name", "volume_um3", "z", "y", "x"]].to_dict("index").items())
    with replacing(path) as partial:
        nx.write_graphml_xml(graph, partial, named_key_ids=True)
