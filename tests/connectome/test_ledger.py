"""Edits, tracings and ids stay on their tissue, without a command to remember."""

import shutil

import numpy as np
import pandas as pd
import pytest

from benchmarks.common import edit_config, montages_of, table_of
from smartem_lib.connectome.edit_table import append_edit
from smartem_lib.connectome.identities import matched, with_new_ids
from smartem_lib.connectome.tracings import ids_at
from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.project.folder import Project
from smartem_lib.readers.edits import Anchor, Edit, read_edits
from smartem_lib.review.proofreading import anchorage_of, live_edits
from smartem_lib.store.volume import Volume
from tests.conftest import run_workflow
from tests.connectome.test_proofreading import inner_voxel

UNTIL_NEURONS = ("--until", "export_neurons")


def neurons_by_true_place(project, sections=("s0000", "s0001", "s0002")):
    """The ids on a lattice of each section's first tile, which no test here retakes."""
    montages, voxels = montages_of(project), []
    for name in sections:
        tile = montages[name].tiles[0]
        lattice = np.mgrid[20:170:3, 20:170:3].reshape(2, -1).T.astype(float)
        points = montages.to_section(name).inverse(tile.in_section(lattice), 12)
        voxels.append(np.insert(np.rint(points), 0, montages.mosaics.z[name], axis=1))
    return ids_at(Volume(project.volume_path("neurons")), np.concatenate(voxels), Workers())


def tissue_at(project, z, y, x):
    patch = Volume(project.volume_path("fused")).read(z, Box.of((60, 60), y - 30, x - 30))
    return patch.reshape(10, 6, 10, 6).mean((1, 3)).ravel()


def kept_share(before, after):
    return np.mean((before == after)[(before > 0) & (after > 0)])


def test_edits_and_tracings_outlast_a_retake_a_section_and_lost_results(
    finished, finished_copy, smartem
):
    def cells(*places):
        return ",".join(str(n) for place in places for n in inner_voxel(finished, *place))

    clicked = [inner_voxel(finished, *place)[::-1] for place in ((6, 0), (11, 3))]
    live_edits(Project.open(finished_copy)).ask("merge", clicked)
    typed = (finished_copy / "edits.csv").read_text()
    typed += f"merge,{cells((2, 0), (3, 0))}\nsplit,{cells((4, 0), (4, 3))}\n"
    (finished_copy / "edits.csv").write_text(typed)
    places = [np.multiply(inner_voxel(finished, 5, z), [6, 6, 30]) for z in range(4)]
    rows = [f"{z + 1} 0 {x} {y} {depth} 1 {z or -1}\n" for z, (x, y, depth) in enumerate(places)]
    (finished_copy / "cell.swc").write_text("".join(rows[:3]))
    edit_config(finished_copy, proofreading={"edits": "edits.csv", "skeletons": "cell.swc"})
    before = neurons_by_true_place(finished)
    # No run has seen the typed edits when the tissue moves.
    smartem("retake", finished_copy, "s0000/r001_c001", "s0003")
    edit_config(finished_copy, wafer={"sections": 6}, align={"root": "s0005"})
    shutil.rmtree(finished_copy / "results")
    assert "warning" not in run_workflow(finished_copy, *UNTIL_NEURONS)

    project = Project.open(finished_copy)
    after, neurons = neurons_by_true_place(project), Volume(project.volume_path("neurons"))
    assert kept_share(np.where(np.isin(before, [2, 3, 4, 6, 11]), 0, before), after) > 0.95
    in_viewer, merge, split = anchorage_of(project).read(
        finished_copy / "edits.csv", "merge", "split"
    )
    as_typed = read_edits(finished_copy / "edits.csv")[1]
    assert np.abs(np.subtract(merge.voxels, as_typed.voxels)).max() > 5
    assert np.abs(np.subtract(in_viewer.voxels, clicked)).max() > 5
    for made, moved in zip(clicked, in_viewer.voxels, strict=True):
        assert np.corrcoef(tissue_at(finished, *made), tissue_at(project, *moved))[0, 1] > 0.7
    assert [neurons[voxel] for voxel in in_viewer.voxels] == [6, 6]
    assert [neurons[voxel] for voxel in merge.voxels] == [2, 2]
    parts = [int(neurons[voxel]) for voxel in split.voxels]
    assert min(parts) == 4
    assert max(parts) > table_of(finished, "neurons").neuron.max()
    assert (finished_copy / "edits.csv").read_text() == typed

    # The tracer goes on in the volume that the file began in.
    (finished_copy / "cell.swc").write_text("".join(rows))
    run_workflow(finished_copy, "results/graph/skeletons.parquet")
    nodes = pd.read_parquet(project.results / "graph" / "skeletons.parquet")
    voxels = (nodes[["z", "y", "x"]].to_numpy() / [30, 6, 6] + 0.01).astype(int)
    assert [neurons[tuple(voxel)] for voxel in voxels] == [5] * 4


def test_an_id_keeps_its_object_and_never_goes_to_another(finished, finished_copy):
    volumes = [Volume(finished.volume_path("neurons"))[:]]
    for threshold in (0.93, 0.05, 0.4):
        edit_config(finished_copy, agglomerate={"threshold": threshold})
        run_workflow(finished_copy, *UNTIL_NEURONS)
        volumes.append(Volume(Project.open(finished_copy).volume_path("neurons"))[:])
    assert len(np.unique(volumes[1])) > 1.3 * len(np.unique(volumes[0]))
    last_seen = {}
    for volume in volumes:
        now = {int(n): volume == n for n in np.unique(volume[volume > 0])}
        for neuron in now.keys() & last_seen.keys():
            shared = np.sum(now[neuron] & last_seen[neuron])
            assert 2 * shared >= max(now[neuron].sum(), last_seen[neuron].sum())
        last_seen |= now
    assert np.mean(volumes[0] == volumes[-1]) > 0.8


def test_the_viewer_shows_the_ids_that_the_analysis_gives_and_an_undo_brings_them_back(
    finished, finished_copy
):
    project = Project.open(finished_copy)
    live, first = live_edits(project), Volume(finished.volume_path("neurons"))
    edits = [("merge", (2, 0), (3, 0)), ("merge", (3, 1), (5, 1)), ("split", (4, 0), (4, 3))]
    for action, *places in edits:
        live.ask(action, [inner_voxel(finished, *place)[::-1] for place in places])

    def shown():
        return np.array([live.read(z, first.box(), 0) for z in range(4)])

    before = shown()
    run_workflow(finished_copy, "analysis", "--until", "export_neurons", "rank_errors")
    assert np.array_equal(Volume(project.volume_path("neurons"))[:], before)
    with (finished_copy / "edits.csv").open("a") as table:
        table.write("undo\n" * 3)
    live = live_edits(Project.open(finished_copy))
    assert np.array_equal(shown(), first[:])


@pytest.mark.parametrize(
    ("pairs", "expected"),
    [
        ([(1, 7, 60), (1, 8, 40)], {1: 7}),
        ([(1, 7, 40), (1, 8, 35), (1, 9, 25)], {1: 100}),
        ([(1, 7, 30), (2, 7, 70)], {1: 100, 2: 7}),
        ([(1, 7, 50), (2, 7, 50)], {1: 7, 2: 100}),
        ([(1, 7, 70), (53, 7, 20), (2, 7, 10)], {1: 7, 53: 103, 2: 104}),
    ],
)
def test_an_id_needs_half_of_both_and_a_new_one_follows_its_edit(pairs, expected):
    table = pd.DataFrame(pairs, columns=["object", "neuron", "pixels"], dtype="uint64")
    table = table.assign(size=table.groupby("neuron").pixels.transform("sum"), is_current=True)
    assert with_new_ids(matched(table), table.object.to_numpy(), 50, 100).to_dict() == expected


@pytest.mark.parametrize("gap", [",", ";", "\t"])
def test_an_added_edit_leaves_titles_comments_and_own_columns_as_typed(tmp_path, gap):
    lines = [
        "Zoë's edits",
        "action,x1,y1,z1,x2,y2,z2,note",
        "# The first day",
        "",
        'merge,1,2,3,4,5,6,"two\nlines"',
        "# To do",
    ]
    lines = [line.replace(",", gap) for line in lines]
    (path := tmp_path / "edits.csv").write_text("\r\n".join(lines), "utf-16")
    anchors = (Anchor("s0", "r0", 1, 2, "0123abcd"),)
    for _ in range(2):
        added = Edit("turn", ((3, 2, 1),), "", anchors)
        append_edit(path, added, lambda edit: edit)
    lines[1] += f"{gap}anchor1{gap}anchor2"
    assert path.read_text("utf-8-sig").startswith("\n".join(lines) + "\nturn")
    assert [(edit.action, edit.anchors) for edit in read_edits(path)] == [
        ("merge", ()),
        *[("turn", anchors)] * 2,
    ]
