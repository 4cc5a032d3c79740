"""From synapses between supervoxels to connections between neurons."""

from collections.abc import Callable, Collection
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from smartem_lib.connectome.amendments import Amendments
from smartem_lib.connectome.repeats import one_for_each_contact
from smartem_lib.core.files import replacing
from smartem_lib.segment.neurons import in_nanometres
from smartem_lib.store.columns import CLEFTS, SITES
from smartem_lib.store.graph import nodes_of
from smartem_lib.store.tables import column_error, conformed, read_whole_runs

# Ten pixels of full certainty. Less than this tells little of the direction.
_SLIGHT_EVIDENCE = 10 * 255
_MIN_PARTNER_SHARE = 0.25
_CLEAR_DIRECTION = 0.9
_LEAST_DENDRITE_SHARE = 0.25
_SIDES = ("pre", "post")
NO_NEURON = "no neuron lies beside it"
NO_CONTACT = "the neurons beside it do not touch there"
ONE_NEURON = "one neuron lies on both sides: an organelle, a false merge or an autapse"


def _directed_pairs(sites: pd.DataFrame, evidence: pd.DataFrame) -> pd.DataFrame:
    """A row for each way round of two neurons that touch at a synapse, with its `merit`.

    A pair has merit by its contact, and by the signs that one sends and the other receives. At a
    polyadic synapse, the one that sends is also the one that touches most.
    """
    if "contact_nm2" in sites:
        touching = sites[sites.contact_nm2 > 0]
        ways = [
            touching[["synapse", *ends, "contact_nm2"]].set_axis(
                ["synapse", *_SIDES, "area"], axis=1
            )
            for ends in (["neuron", "other_neuron"], ["other_neuron", "neuron"])
        ]
        pairs = pd.concat(ways).groupby(["synapse", *_SIDES], as_index=False).sum()
    else:
        beside = evidence.index.to_frame(index=False)
        pairs = beside.rename(columns={"neuron": "pre"}).merge(
            beside.rename(columns={"neuron": "post"})
        )
        pairs["area"] = np.nan
    pairs = pairs[(pairs.pre != pairs.post) & (pairs.pre > 0) & (pairs.post > 0)]
    contact = pairs.area.fillna(1)
    merit = np.sqrt(contact * contact.groupby([pairs.synapse, pairs.pre]).transform("sum"))
    for side in _SIDES:
        own = evidence[side].reindex(
            pd.MultiIndex.from_frame(pairs[["synapse", side]]), fill_value=0
        )
        merit *= own.to_numpy() + _SLIGHT_EVIDENCE
    return pairs.assign(merit=merit).sort_values("merit", ascending=False, kind="stable")


def assign_partners(
    synapses: pd.DataFrame, sites: pd.DataFrame, turned: Collection[int] = ()
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The synapses with their two neurons and sites, and a row for each neuron that receives.

    `sites` has the `neuron` of each `id`, and if it has contacts, the `other_neuron` too. A
    synapse without two partners gets a `reason`, and 0 for each unless they are one neuron.
    """
    sites = sites[sites.synapse.isin(synapses.synapse)]
    sums = [name for name in SITES if name not in ("id", "synapse")]
    evidence = sites[sites.neuron > 0].groupby(["synapse", "neuron"])[sums].sum()
    pairs = _directed_pairs(sites, evidence)
    best = pairs.drop_duplicates("synapse")[["synapse", *_SIDES]]
    is_turned = best.synapse.isin(turned)
    best = best.assign(
        pre=best.pre.mask(is_turned, best.post), post=best.post.mask(is_turned, best.pre)
    )
    forward, backward = (
        best.merge(
            pairs, left_on=["synapse", *_SIDES], right_on=["synapse", *ends]
        ).merit.to_numpy()
        for ends in (_SIDES, _SIDES[::-1])
    )
    partners = _receivers(pairs, best)
    best = best.assign(certainty=np.where(is_turned, 1, forward / (forward + backward)))
    best, table = best.set_index("synapse"), synapses.set_index("synapse")
    beside = evidence.reset_index().groupby("synapse").neuron
    count = beside.size().reindex(table.index, fill_value=0)
    is_paired = table.index.isin(best.index)
    is_within = (count == 1) | _is_enclosed(sites, table.index)
    lone = _most_touched(sites).reindex(table.index, fill_value=0).where(is_within, 0)
    for side, other in (_SIDES, _SIDES[::-1]):
        table[side] = (
            best[side].reindex(table.index, fill_value=0).where(is_paired, lone).astype(np.uint64)
        )
        own = evidence.reindex(pd.MultiIndex.from_arrays([table.index, table[side]])).set_axis(
            table.index
        )
        for axis in "zyx":
            site, swapped = (own[f"{name}_{axis}"] / own[name] for name in (side, other))
            table[f"{side}_{axis}"] = site.where(~table.index.isin(turned), swapped).fillna(
                table[axis]
            )
    table["contact_nm2"] = partners.groupby("synapse").contact_nm2.sum(min_count=1)
    table["direction_certainty"] = best.certainty
    reasons = np.select([is_paired, is_within, count > 0], ["", ONE_NEURON, NO_CONTACT], NO_NEURON)
    return table.assign(reason=pd.array(reasons, str)).reset_index(), partners


def _is_enclosed(sites: pd.DataFrame, synapses: pd.Index) -> np.ndarray:
    """Supervoxels meet at it, whether or not they are of two neurons."""
    met = sites.synapse[(sites.get("contact_nm2", 0) > 0) & (sites.neuron > 0)]
    return np.asarray(synapses.isin(met))


def _most_touched(sites: pd.DataFrame) -> pd.Series:
    """For each synapse, the neuron with the most contact, or else any beside it."""
    own = sites[sites.neuron > 0]
    ranked = own.sort_values(["contact_nm2", "neuron"]) if "contact_nm2" in own else own
    return ranked.groupby("synapse").neuron.last()


def _receivers(pairs: pd.DataFrame, best: pd.DataFrame) -> pd.DataFrame:
    """A polyadic synapse has several."""
    table = pairs.merge(best.rename(columns={"post": "first"}), on=["synapse", "pre"])
    is_further = table.merit >= _MIN_PARTNER_SHARE * table.groupby("synapse").merit.transform("max")
    table = table[is_further | (table.post == table["first"])]
    table["share"] = table.merit / table.groupby("synapse").merit.transform("sum")
    table = table.rename(columns={"area": "contact_nm2"}).astype({"contact_nm2": float})
    table = table.sort_values(["synapse", "share"], ascending=[True, False])
    return table[["synapse", "pre", "post", "share", "contact_nm2"]]


def synapses_with_partners(
    amended: Amendments,
    sites_path: Path,
    neurons_of: Callable[[np.ndarray], np.ndarray],
    beside: int | None = None,
    supervoxels: Path | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The proofread synapses with their two neurons, and all the neurons that receive at each.

    With `beside`, only those beside that neuron are given their partners. With the table of
    `supervoxels`, each gets `on_spine`.
    """
    found, turned, voxel_nm = amended.finds, amended.turned, amended.supervoxels.voxel_nm
    assigned, partners = [], []
    by_hand = [amended.added_sites()] if amended.added else []
    for stored in chain(read_whole_runs(sites_path, SITES, "synapse"), by_hand):
        sites = stored.assign(neuron=neurons_of(stored.id.to_numpy()))
        if "contact_nm2" in sites:
            sites = conformed(sites_path, sites, CLEFTS)
            sites["other_neuron"] = neurons_of(sites.other.to_numpy())
        if beside:
            sites = sites[sites.synapse.isin(sites.synapse[sites.neuron == beside])]
        own, receivers = assign_partners(found[found.synapse.isin(sites.synapse)], sites, turned)
        if supervoxels:
            own["on_spine"] = _on_spine(own, sites, supervoxels)
        assigned.append(own)
        partners.append(receivers)
    if pd.concat(assigned).synapse.duplicated().any():
        raise column_error(sites_path, "synapse", "must have the rows of each synapse together")
    # A synapse with no supervoxel beside it is in no part.
    alone = found[~found.synapse.isin(pd.concat(assigned).synapse)]
    assigned.append(assign_partners(alone, sites[:0])[0])
    finds = pd.concat(assigned).sort_values("synapse", ignore_index=True)
    changes = [finds.synapse.isin(list(amended.added)), finds.synapse.isin(turned)]
    finds["edited"] = pd.array(np.select(changes, ["added", "turned"], ""), str)
    table, receivers = one_for_each_contact(finds, pd.concat(partners), amended.rejected, voxel_nm)
    if supervoxels:
        table["on_spine"] = table.on_spine.astype("boolean")
    for prefix in ("", "pre_", "post_"):
        table = table.assign(**in_nanometres(table, voxel_nm, prefix))
    return table, receivers


def _on_spine(synapses: pd.DataFrame, sites: pd.DataFrame, supervoxels: Path) -> pd.Series:
    """By the look of the receiving supervoxels. It is not known where they are of no dendrite."""
    own = sites.merge(synapses[["synapse"]].assign(neuron=synapses.post)).query("neuron > 0")
    looks = nodes_of(supervoxels, own.id)[["spine", "shaft", "soma"]].reindex(own.id, fill_value=0)
    weights = (own.post + 1) / (own.post + 1).groupby(own.synapse).transform("sum")
    means = looks.mul(weights.to_numpy(), axis=0).groupby(own.synapse.to_numpy()).sum()
    means = means.reindex(synapses.synapse, fill_value=0).set_axis(synapses.index)
    is_known = means.sum(axis=1) > _LEAST_DENDRITE_SHARE
    return (means.spine > means.shaft + means.soma).astype("boolean").where(is_known)


def connections_of(synapses: pd.DataFrame, min_synapses: int) -> pd.DataFrame:
    """Without autapses, strongest first."""
    wired = synapses[(synapses.pre > 0) & (synapses.post > 0) & (synapses.pre != synapses.post)]
    table = wired.groupby(["pre", "post"], as_index=False).agg(
        synapses=("synapse", "size"), voxels=("voxels", "sum")
    )
    table = table[table.synapses >= min_synapses]
    return table.sort_values("synapses", ascending=False, kind="stable")


def is_plausible(synapses: pd.DataFrame, neurons: pd.DataFrame) -> pd.Series:
    """A synapse has an axon on one side, and glia on neither, unless a person says otherwise.

    An unknown kind may be an axon, and so may a dendrite that shows clear signs of sending.
    """
    kinds = neurons.set_index("neuron").get("kind", pd.Series(dtype=str))
    sides = pd.DataFrame({side: kinds.reindex(synapses[side]).array for side in _SIDES})
    sends = synapses.direction_certainty.to_numpy() > _CLEAR_DIRECTION
    lacks_axon = sides.isin(["dendrite", "cell body"]).all(axis=1) & ~sends
    is_false = lacks_axon | (sides == "glia").any(axis=1)
    is_vouched = (synapses.pre == synapses.post) | (synapses.edited != "")
    return ~is_false.set_axis(synapses.index) | is_vouched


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
    found = found[is_plausible(found, neurons)]
    is_autapse = (found.pre == found.post) & (found.pre > 0)
    synapses, names = found[~is_autapse], neurons.set_index("neuron")["name"]
    connections = connections_of(synapses, min_per_connection)
    for side in ("pre", "post"):
        connections[f"{side}_name"] = (
            names.reindex(connections[side]).set_axis(connections.index).astype(str)
        )
    listed = partners[partners.synapse.isin(synapses.synapse)]
    return Connectome(synapses, found[is_autapse], listed, connections)


def why_empty(synapses: pd.DataFrame, autapses: int, min_per_connection: int) -> str | None:
    """Why there are no connections, and what to do. None if there are some."""
    if len(connections_of(synapses, min_per_connection)):
        return None
    if len(weak := connections_of(synapses, 1)):
        return (
            f"There are no connections, because no pair of neurons shares {min_per_connection} "
            f"synapses. {len(weak):,} pair(s) share up to {weak.synapses.max()}, as is usual in a "
            "small volume. To list them, set synapses.min_per_connection to 1."
        )
    if found := len(synapses) + autapses:
        return (
            f"There are no connections, because none of the {found:,} synapse(s) lies between two "
            "neurons. The column `reason` says why. If neurons are merged, raise "
            "agglomerate.threshold."
        )
    return (
        "There are no connections, because no synapse was found. Look at the layer `active zones` "
        "in the viewer. Lower synapses.threshold or synapses.min_depth_nm, or train the synapse "
        "model on your tissue."
    )


def write_wiring(path: Path, connections: pd.DataFrame, neurons: pd.DataFrame) -> None:
    """As GraphML, with the connected neurons and the named ones."""
    import networkx as nx  # The other users of this module need not wait for it.

    graph = nx.from_pandas_edgelist(connections, "pre", "post", ["synapses", "voxels"], nx.DiGraph)
    shown = neurons[neurons.neuron.isin(graph.nodes) | (neurons["name"] != "")].set_index("neuron")
    described = shown.filter(["name", "kind", "volume_um3", "z", "y", "x"])
    graph.add_nodes_from(described.to_dict("index").items())
    with replacing(path) as partial:
        nx.write_graphml_xml(graph, partial, named_key_ids=True)
