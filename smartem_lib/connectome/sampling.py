"""Drawing the audit's sample.

An item's turn follows from its number, so a rerun keeps the order.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
import scipy

from smartem_lib.connectome.audit import DRAWS, LISTED, answers_in, answers_to_halve, estimates
from smartem_lib.connectome.synapses import SynapseFinder
from smartem_lib.core.files import write_record
from smartem_lib.core.workers import Workers
from smartem_lib.readers.edits import Edit
from smartem_lib.store.graph import Assignment, nodes_of, section_edges
from smartem_lib.store.tables import remark, write_parts
from smartem_lib.store.volume import Volume

_ABOUT = "smartem_audit"
_MOST_QUESTIONS = 5000
_FAINT_PROBABILITY = 0.2
_FAINT_NM3 = 40_000
_SAME_PLACE_NM = 250
_STRONG_SHARE = 0.25
_SLAB_NM = 400
_LEAST_CONTACT_NM2 = 120**2
_SENDERS, _RECEIVERS = ("axon", "unknown"), ("dendrite", "cell body", "unknown")
_LEAST_OWN_ANSWERS = 20
_PLACE = ["z", "y", "x"]
_COLUMNS = {"stratum": "str", **dict.fromkeys(["item", "lot", "a", "b"], "uint64")}
_COLUMNS |= dict.fromkeys(_PLACE, "float64")


@dataclass(frozen=True)
class Population:
    result: str
    """As in `Answer.result`."""
    synapses: pd.DataFrame
    neurons: pd.DataFrame
    zones: Volume
    nodes: Path
    edges: Path
    assignment: Assignment


def draw_audit(
    population: Population,
    edits: Sequence[Edit],
    planes: Sequence[int],
    sample_out: Path,
    estimates_out: Path,
    workers: Workers,
) -> None:
    """What has been answered counts in its stratum, even if that answer has taken it out."""
    answers = answers_in(edits)
    own = [answer for answer in answers if answer.result == population.result]
    sizes = {stratum: sum(answer.stratum == stratum for answer in own) for stratum in DRAWS}
    answered = [answer.item for answer in own if answer.stratum != LISTED]
    kept = list[pd.DataFrame]()
    answered_listed = [answer.item for answer in own if answer.stratum == LISTED]
    for stratum, items in _strata(population, edits, planes, workers):
        sizes[stratum] += int(
            (~items.item.isin(answered_listed if stratum == LISTED else answered)).sum()
        )
        lots = pd.util.hash_array(
            items.item.to_numpy(np.uint64) ^ np.uint64(int(population.result, 16))
        )
        drawn = items.assign(stratum=stratum, lot=lots).reindex(columns=_COLUMNS, fill_value=0)
        kept = [in_turns(pd.concat([*kept, drawn.astype(_COLUMNS)]))]
    sample = _with_contact_places(kept[0], population.nodes)
    about = {"result": population.result, "sizes": sizes}
    write_parts(sample_out, [sample], {_ABOUT: json.dumps(about)})
    # Until this result has answers of its own, those about the one before are all that is known.
    if answers and len(own) < _LEAST_OWN_ANSWERS:
        counts = pd.Series([answer.result for answer in answers]).value_counts()
        own = [answer for answer in answers if answer.result == counts.idxmax()]
    figures = estimates(own, sizes) | {"answers_to_halve": answers_to_halve(own, sizes)}
    is_current = all(answer.result == population.result for answer in own)
    write_record(estimates_out, figures | {"is_of_this_result": is_current})


def about_sample(path: Path) -> tuple[str, dict[str, int]]:
    """The result that it was drawn from, and the size of each stratum."""
    about = json.loads(remark(path, _ABOUT) or "")
    return about["result"], about["sizes"]


def in_turns(items: pd.DataFrame) -> pd.DataFrame:
    """Each stratum by its items' `lot`, and the strata mixed as `DRAWS` says."""
    items = items.sort_values("lot", ignore_index=True)
    turns = (items.groupby("stratum").cumcount() + 0.5) / items.stratum.map(DRAWS).astype(float)
    return items.loc[turns.sort_values(kind="stable").index[:_MOST_QUESTIONS]]


def _strata(
    population: Population, edits: Sequence[Edit], planes: Sequence[int], workers: Workers
) -> Iterator[tuple[str, pd.DataFrame]]:
    """A stratum may come in several parts."""
    synapses, zones = population.synapses, population.zones
    listed = synapses[synapses.get("edited", pd.Series("", synapses.index)) != "added"]
    yield LISTED, listed[_PLACE].assign(item=listed.synapse)
    faint = SynapseFinder(zones, _FAINT_PROBABILITY, _FAINT_NM3).find(planes, workers)[0]
    rejected = [edit.voxels[0] for edit in edits if edit.action == "reject"]
    known, steps_nm = np.vstack([synapses[_PLACE], *rejected]), np.take(zones.voxel_nm, [0, 1, 1])
    tree = scipy.spatial.KDTree(known * steps_nm)
    apart_nm = tree.query(faint[_PLACE].to_numpy(float) * steps_nm)[0]
    faint = faint[apart_nm > _SAME_PLACE_NM].assign(item=lambda own: own.synapse)
    is_strong = (faint.voxels * faint.score).rank(ascending=False) <= _STRONG_SHARE * len(listed)
    yield from (("strong", faint[is_strong]), ("weak", faint[~is_strong]))
    depth = max(round(_SLAB_NM / zones.voxel_nm[0]), 1)
    slabs = [list(own) for _, own in groupby(planes, lambda z: z // depth)]
    for slab, contacts in zip(
        slabs, workers.stream(_LikelyContacts.of(population), slabs, "contacts"), strict=True
    ):
        near = synapses[synapses.z.between(slab[0] - depth / 2, slab[-1] + depth / 2)]
        wired = pd.MultiIndex.from_arrays(np.sort(near[["pre", "post"]].to_numpy(np.uint64)).T)
        yield "contact", contacts[~contacts.index.isin(wired)]


@dataclass(frozen=True)
class _LikelyContacts:
    edges: Path
    assignment: Assignment
    kinds: pd.Series
    face_nm2: float

    @classmethod
    def of(cls, population: Population) -> "_LikelyContacts":
        neurons = population.neurons.reindex(columns=["neuron", "kind", "is_fragment"])
        whole = neurons[neurons.is_fragment.ne(True)].set_index("neuron")
        face_nm2 = float(np.prod(population.zones.voxel_nm))
        return cls(population.edges, population.assignment, whole.kind.fillna("unknown"), face_nm2)

    def __call__(self, planes: Sequence[int]) -> pd.DataFrame:
        """For each two neurons that could have a synapse, the supervoxels at their longest
        contact."""
        edges = pd.concat(section_edges(self.edges, z).query("step == 0") for z in planes)
        ends = np.sort([self.assignment.of(edges[end]) for end in "ab"], axis=0)
        first, second = (self.kinds.reindex(own).array for own in ends)
        could = first.isin(_SENDERS) & second.isin(_RECEIVERS)
        could |= second.isin(_SENDERS) & first.isin(_RECEIVERS)
        edges = edges.assign(first=ends[0], second=ends[1])[could & (ends[0] != ends[1])]
        pairs = edges.sort_values("pixels", kind="stable").groupby(["first", "second"])
        contacts = pairs[["a", "b"]].last()[
            pairs.pixels.sum() * self.face_nm2 >= _LEAST_CONTACT_NM2
        ]
        return contacts.assign(item=pd.util.hash_pandas_object(contacts, index=False) // 2)


def _with_contact_places(sample: pd.DataFrame, supervoxels: Path) -> pd.DataFrame:
    """A contact is looked for from the centre of one of its supervoxels."""
    is_contact = sample.stratum == "contact"
    ids = sample.a[is_contact]
    sample.loc[is_contact, _PLACE] = nodes_of(supervoxels, ids).loc[ids, _PLACE].to_numpy(float)
    return sample
