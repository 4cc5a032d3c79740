"""Whether an audit's intervals hold, and what `smartem adapt` learns from a proofreader's answers.

The marked synapses and the labels stand in for the person. The audits are of the cortex's sections
0-111, where every synapse is marked. For `adapt`, the queue is answered in one half of a volume,
and the other half is scored. `medulla` is its planes 0-99, and `cortex` its test sections.
`cremi` is a kind of tissue that the joiner has never met, but holds fewer than 200 questions.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import graph_table, options, report, run_workflow, smartem, table_of
from benchmarks.connectome import CORTEX_VOXEL_NM, MEDULLA_VOXEL_NM, analysed_stack
from benchmarks.cortex_labels import is_annotated, marked_synapses
from benchmarks.scoring import MATCH_NM, matched_marks, overlaps_of
from benchmarks.tissues import SCORED_MEDULLA, cortex, cremi, medulla_planes
from smartem_lib.connectome.audit import (
    DRAWS,
    LISTED,
    NO,
    OTHER_SIDES,
    UNSURE,
    WIRING,
    YES,
    Answer,
    estimates,
)
from smartem_lib.connectome.sampling import about_sample, in_turns
from smartem_lib.metrics.neurons import score_neurons
from smartem_lib.project.folder import Project
from smartem_lib.review.proofreading import live_edits
from smartem_lib.segment.tally import add_up, tally
from smartem_lib.store.graph import Assignment
from smartem_lib.store.volume import Volume

SAMPLE, QUEUE, ASSIGNMENT = (
    f"results/{name}.parquet" for name in ("graph/audit", "tables/queue", "graph/assignment")
)
STEPS_NM = np.take(CORTEX_VOXEL_NM, [0, 1, 1])
PLACE = ["z", "y", "x"]
CONTACT_REACH_NM = 400
WAFER_SCALE = 1000
CREMI_SECTION_NM = 40


def answered_sample(project, neurons, mouse, data):
    """Each item with the person's `verdict`, and a listed synapse with that on its `wiring` too."""
    overlaps = overlaps_of(mouse.labels, neurons).query("id > 1").sort_values("pixels")
    trunk = overlaps.groupby("label").id.last() - 1
    label_of = overlaps.groupby(overlaps.id - 1).label.last()
    marks = matched_marks(marked_synapses(data, range(len(neurons))), table_of(project, "synapses"))
    found, missed = marks.dropna(subset="synapse_found"), marks[marks.synapse_found.isna()]
    sample = graph_table(project, "audit")
    is_searched = is_annotated(data, sample.z, sample.y, sample.x)
    is_marked = (sample.stratum == LISTED) & sample.item.isin(found.synapse_found)
    sample = sample.assign(is_known=is_searched | is_marked, verdict=NO, wiring=UNSURE)
    for mark in found.itertuples():
        row = (sample.stratum == LISTED) & (sample.item == mark.synapse_found)
        sides, true = (mark.pre_found, mark.post_found), (mark.pre, mark.post)
        is_wired = sides == tuple(map(trunk.get, true))
        has_other_sides = all(true) and not is_wired and tuple(map(label_of.get, sides)) != true
        sample.loc[row, "verdict"] = OTHER_SIDES if has_other_sides else YES
        sample.loc[row, "wiring"] = (YES if is_wired else NO) if all(true) else UNSURE
    is_faint = sample.stratum.isin(["strong", "weak"])
    assignment = Assignment(project.root / ASSIGNMENT)
    ends = [label_of.reindex(assignment.of(sample[end])).to_numpy() for end in "ab"]
    for mark in missed.itertuples():
        apart_nm = pd.Series(
            np.linalg.norm((sample[PLACE] - [mark.z, mark.y, mark.x]) * STEPS_NM, axis=1)
        )
        is_between = (sorted([mark.pre, mark.post]) == np.sort(ends, axis=0).T).all(axis=1)
        is_near = is_between & ((sample.z - mark.z).abs() * STEPS_NM[0] <= CONTACT_REACH_NM)
        for candidates in (apart_nm[is_faint & (apart_nm <= MATCH_NM)], apart_nm[is_near]):
            if len(candidates):
                sample.loc[candidates.idxmin(), ["verdict", "is_known"]] = YES, True
                break
    return sample, len(found) / len(marks)


def one_audit(sample, count, rng):
    answers = []
    for item in in_turns(sample.assign(lot=rng.random(len(sample)))).itertuples():
        answers.append(Answer(item.stratum, item.item, item.verdict, ""))
        if item.stratum == LISTED and item.verdict == YES:
            answers.append(Answer(WIRING, item.item, item.wiring, ""))
        if len(answers) >= count:
            break
    return answers[:count]


def audits(scratch, chosen):
    mouse = cortex(chosen.data, "train", "validate", "test")
    project, neurons = analysed_stack(
        scratch / "aligned", mouse.images, CORTEX_VOXEL_NM, chosen.cores
    )
    run_workflow(project, SAMPLE, "--cores", chosen.cores)
    sample, recall = answered_sample(project, neurons, mouse, chosen.data)
    # The person can answer only where the synapses are marked.
    shares, sample = sample.groupby("stratum").is_known.mean(), sample[sample.is_known]
    sizes = {
        name: round(size * shares.get(name, 0))
        for name, size in about_sample(project.root / SAMPLE)[1].items()
    }
    listed = sample[sample.stratum == LISTED]
    true = {
        "precision": float((listed.verdict != NO).mean()),
        "wired": float((listed.wiring[listed.wiring != UNSURE] == YES).mean()),
        "recall": recall,
    }
    rng = np.random.default_rng(0)
    drawn = [one_audit(sample, chosen.answers, rng) for _ in range(chosen.audits)]
    found = [estimates(answers, sizes) for answers in drawn]
    holds = pd.DataFrame(
        {k: [own[k]["low"] <= v <= own[k]["high"] for own in found] for k, v in true.items()}
    )

    def half_widths(audited):
        return {
            k: float(np.median([own[k]["high"] - own[k]["low"] for own in audited]) / 2)
            for k in true
        }

    widths = half_widths(found)
    of_wafer = {name: WAFER_SCALE * size for name, size in sizes.items()}
    return {
        "coverage": float(holds.all(axis=1).mean()),
        "half_width": max(widths["precision"], widths["wired"]),
        "audits": {
            "true": true,
            "median": {k: float(np.median([own[k]["value"] for own in found])) for k in true},
            "coverage": holds.mean().to_dict(),
            "half_width": widths,
            "half_width_in_a_wafer": half_widths([estimates(own, of_wafer) for own in drawn]),
            "strata": sizes,
            "missed_by_stratum": {
                s: int((sample.verdict[sample.stratum == s] == YES).sum())
                for s in DRAWS
                if s != LISTED
            },
        },
    }


def answer_queue(project, truth, is_own_half, count):
    """Through the viewer's own requests. What the labels do not settle is passed over."""
    edits, queue = live_edits(project), table_of(project, "queue")
    ticket = {"series": "queue", "analysis": edits.ask("state")["analysis"]}

    def commonest(keys):
        sums = truth.groupby([keys, truth.label]).pixels.sum().sort_values()
        return sums.reset_index("label").groupby(level=0).label.last()

    by_supervoxel = commonest(truth.id.to_numpy())
    for position, row in enumerate(queue.itertuples()):
        if len(edits.scene.edits) >= count:
            break
        if is_own_half(row.x1) and is_own_half(row.x2):
            ends, neurons_of = np.array([row.a, row.b], np.uint64), edits.scene.live.of
            if row.action == "merge":
                labels = commonest(neurons_of(truth.id.to_numpy())).reindex(neurons_of(ends))
            else:
                labels = by_supervoxel.reindex(ends)
            if labels.notna().all():
                agrees = (labels.nunique() == 1) == (row.action == "merge")
                edits.ask(
                    "answer", ticket=ticket | {"position": position}, key="y" if agrees else "k"
                )


def adapted(scratch, name, images, labels, voxel_nm, chosen):
    project, _ = analysed_stack(scratch / name, images, voxel_nm, chosen.cores)
    run_workflow(project, QUEUE, "--cores", chosen.cores)
    supervoxels = Volume(project.volume_path("supervoxels"))
    middle = labels.shape[2] // 2
    halves = []

    def truth_in(columns):
        tables = (
            tally({"label": own[:, columns], "id": supervoxels.read(z)[:, columns]})
            for z, own in enumerate(labels)
        )
        return add_up(tables, ["label", "id"])

    for is_left in (True, False):
        copy = Project.open(shutil.copytree(project.root, scratch / f"{name}_answered"))
        scored = truth_in(np.s_[middle:] if is_left else np.s_[:middle])

        def vi_bits(copy=copy, scored=scored):
            run_workflow(copy, ASSIGNMENT, "--cores", chosen.cores)
            ids = np.unique(scored.id)
            scores = score_neurons(scored, ids, Assignment(copy.root / ASSIGNMENT).of(ids))
            return scores["vi_split_bits"] + scores["vi_merge_bits"]

        answer_queue(
            copy, truth_in(np.s_[:]), lambda x, own=is_left: (x < middle) == own, chosen.decisions
        )
        before = vi_bits()
        smartem("adapt", copy.root)
        is_taken = bool(Project.open(copy.root).config.agglomerate.joiner)
        halves.append({"with_edits": before, "adapted": vi_bits(), "is_taken": is_taken})
        shutil.rmtree(copy.root)
    return {
        "gain_bits": float(np.mean([own["with_edits"] - own["adapted"] for own in halves])),
        "halves": halves,
    }


def medulla(scratch, chosen):
    found = adapted(
        scratch, "isotropic", *medulla_planes(chosen.data, SCORED_MEDULLA), MEDULLA_VOXEL_NM, chosen
    )
    return {"adapt_gain_bits": found["gain_bits"], "adapt_medulla": found}


def cortex_test(scratch, chosen):
    images, labels, _ = cortex(chosen.data, "test")
    return {
        "adapt_cortex": adapted(scratch, "aligned_test", images, labels, CORTEX_VOXEL_NM, chosen)
    }


def fly_cremi(scratch, chosen):
    images, labels, pixel_nm = cremi(chosen.data)
    voxel_nm = CREMI_SECTION_NM, pixel_nm
    return {"adapt_cremi": adapted(scratch, "cremi", images, labels, voxel_nm, chosen)}


if __name__ == "__main__":
    parts = {"audits": audits, "medulla": medulla, "cortex": cortex_test, "cremi": fly_cremi}
    chosen = options(
        __doc__, parts=list(parts), audits=200, answers=100, decisions=200, cores=2, keep_in=""
    )
    figures = {}
    with tempfile.TemporaryDirectory() as temporary:
        (scratch := Path(chosen.keep_in or temporary)).mkdir(exist_ok=True)
        for name in chosen.parts:
            figures |= parts[name](scratch, chosen)
    report(figures)
