"""Scores of the files that a user gets, against labels and marked synapses."""

import kimimaro
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from benchmarks.cortex_labels import SECTION_NM, SOURCE_NM, is_annotated
from smartem_lib.metrics.matching import f1_scores
from smartem_lib.metrics.neurons import score_neurons
from smartem_lib.segment.tally import add_up, tally

MATCH_NM = 250
MERGED_NM = 500
SKELETON_PIXEL_NM = 24


def overlaps_of(labels, neurons):
    """A voxel of no neuron counts too, so `id` is the neuron plus 1."""
    planes = zip(labels, neurons, strict=True)
    tables = (tally({"label": own, "id": found.astype(np.int64) + 1}) for own, found in planes)
    return add_up(tables, ["label", "id"])


def segmentation_scores(labels, neurons, voxel_nm):
    overlaps = overlaps_of(labels, neurons)
    scores = score_neurons(overlaps, *[np.unique(overlaps.id)] * 2)
    return scores | {
        "vi_bits": scores["vi_split_bits"] + scores["vi_merge_bits"],
        "run_length_share": run_length_share(labels, neurons, voxel_nm),
    }


def run_length_share(labels, neurons, voxel_nm):
    """Along skeletons of the labels' connected parts, over what those parts themselves give."""
    step = max(round(SKELETON_PIXEL_NM / voxel_nm[1]), 1)
    labels, neurons = (np.ascontiguousarray(own[:, ::step, ::step]) for own in (labels, neurons))
    steps_nm, tables = np.array([voxel_nm[0], *[voxel_nm[1] * step] * 2]), []
    skeletons = kimimaro.skeletonize(labels, anisotropy=steps_nm, dust_threshold=50, progress=False)
    for label, skeleton in skeletons.items():
        for part in skeleton.components():
            ends = neurons[*np.rint(part.vertices / steps_nm).astype(int).T][part.edges]
            nm = np.linalg.norm(np.diff(part.vertices[part.edges], axis=1)[:, 0], axis=1)
            own = {"label": label, "part": len(tables), "neuron": ends[:, 0], "nm": nm}
            tables.append(pd.DataFrame(own).assign(is_whole=ends[:, 0] == ends[:, 1]))
    edges = pd.concat(tables)
    whole = edges[edges.is_whole & (edges.neuron > 0)]
    held = whole.groupby(["neuron", "label"]).nm.sum()
    merged = (held >= MERGED_NM).groupby("neuron").sum().loc[lambda count: count > 1].index
    runs = whole[~whole.neuron.isin(merged)].groupby(["part", "neuron"]).nm.sum()
    return float((runs**2).sum() / (edges.groupby("part").nm.sum() ** 2).sum())


def matched_marks(marks, synapses):
    """The marks, one to one with the nearest finds, whose columns end in `_found`."""
    steps_nm = [SECTION_NM, SOURCE_NM, SOURCE_NM]
    apart_nm = cdist(
        *(own[["z", "y", "x"]].to_numpy(float) * steps_nm for own in (marks, synapses))
    )
    rows, columns = linear_sum_assignment(np.where(apart_nm <= MATCH_NM, apart_nm, 1e9))
    is_near = apart_nm[rows, columns] <= MATCH_NM
    found = synapses.iloc[columns[is_near]].set_axis(marks.index[rows[is_near]])
    return marks.join(found.add_suffix("_found"))


def wiring_scores(data, marks, synapses, neurons, overlaps, first_z=0):
    """For the marks and finds from this plane on. A trunk holds most of its label in all planes."""
    trunk = overlaps[overlaps.id > 1].sort_values("pixels").groupby("label").id.last() - 1
    marks = matched_marks(marks, synapses)
    is_false = ~synapses.synapse.isin(marks.synapse_found) & (synapses.z >= first_z - 0.5)
    false = int((is_false & is_annotated(data, synapses.z, synapses.y, synapses.x)).sum())
    marks = marks[marks.z >= first_z]
    found, known = marks[marks.synapse_found.notna()], marks[(marks.pre > 0) & (marks.post > 0)]
    pre, post = known.pre.map(trunk), known.post.map(trunk)
    kinds = neurons.set_index("neuron").kind
    is_right_kind = [
        kinds.get(trunk.get(label)) == kind
        for side, kind in (("pre", "axon"), ("post", "dendrite"))
        for label in set(marks[side]) - {0}
    ]
    return {
        "marked": len(marks),
        "found": len(found),
        "false": false,
        "inhibitory_found": [int(own.inhibitory.sum()) for own in (found, marks)],
        "synapse_f1": f1_scores(len(found), len(found) + false, len(marks))["f1"],
        "with_known_partners": len(known),
        "wired_share": float(((known.pre_found == pre) & (known.post_found == post)).mean()),
        "turned": int(((known.pre_found == post) & (known.post_found == pre)).sum()),
        "kind_accuracy": float(np.mean(is_right_kind)),
        "on_spine_accuracy": float((found.on_spine_found.astype(float) == found.on_spine).mean()),
    }
