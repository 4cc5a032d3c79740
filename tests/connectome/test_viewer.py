"""Proofreading as it is done in the viewer, through its server."""

import json
import urllib.error
import urllib.request
from urllib.parse import unquote

import pytest

from benchmarks.common import edit_config, table_of
from smartem_lib import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.project.folder import Project
from smartem_lib.readers.edits import read_edits
from smartem_lib.review.proofreading import anchorage_of, live_edits
from smartem_lib.viewer.scene import sites_of
from tests.conftest import run_workflow
from tests.connectome.test_parts import connectome_with
from tests.connectome.test_proofreading import HEADER, inner_voxel


def voxel_of(project, neuron, z):
    return inner_voxel(project, neuron, z)[::-1]


def neuron_at(read, voxel):
    return int(read(voxel[0], Box.of((1, 1), *voxel[1:]), 0)[0, 0])


def test_edits_show_at_once_and_can_be_undone_after_a_restart(finished, finished_copy):
    project = Project.open(finished_copy)
    live = live_edits(project)
    points = {(n, z): voxel_of(finished, n, z) for n in (1, 2, 3, 4, 5) for z in (0, 3)}
    live.ask("merge", [points[2, 0], points[3, 3]])
    live.ask("split", [points[4, 0], points[4, 3]])
    live.ask("merge", [points[1, 0], points[5, 0]])
    with pytest.raises(SmartEMError, match="one neuron already"):
        live.ask("merge", [points[2, 3], points[3, 0]])
    assert live.ask("undo", [])["merged"] == [["2", "3"]]
    now = {key: neuron_at(live.read, voxel) for key, voxel in points.items()}
    assert (now[3, 0], now[5, 0]) == (2, 5)
    assert now[4, 0] != now[4, 3]

    reopened = live_edits(Project.open(finished_copy))
    reopened.ask("undo", [])
    assert neuron_at(reopened.read, points[4, 0]) == neuron_at(reopened.read, points[4, 3])


def test_a_typed_table_keeps_its_columns_and_an_edit_without_its_section_is_left_out(
    finished, finished_copy
):
    cells = [*inner_voxel(finished, 2, 0), *inner_voxel(finished, 3, 1)]
    table = finished_copy / "mine.csv"
    table.write_text(
        f'My edits\n{HEADER.strip()},note\nmerge,{",".join(map(str, cells))},"é, sure"\n', "utf-16"
    )
    edit_config(finished_copy, proofreading={"edits": "mine.csv"})
    (typed,) = read_edits(table)
    live = live_edits(Project.open(finished_copy))
    live.ask("undo")
    assert '"é, sure"' in table.read_text("utf-8")
    live.ask("merge", typed.voxels)
    assert (
        anchorage_of(Project.open(finished_copy)).placed(read_edits(table))[0].voxels
        == typed.voxels
    )
    edit_config(finished_copy, align={"bad_sections": ["s0001"]})
    run_workflow(finished_copy, "analysis", "--until", "record_placement")
    assert anchorage_of(Project.open(finished_copy)).placed(read_edits(table)) == []


def test_a_synapse_is_rejected_or_turned(finished_copy):
    project = Project.open(finished_copy)
    live = live_edits(project)
    before = table_of(project, "synapses").query("pre > 0 and post > 0")
    for action, row in zip(("reject", "turn"), before.itertuples(), strict=False):
        live.ask(action, [[round(row.post_z), round(row.post_y), round(row.post_x)]])
    edits = read_edits(finished_copy / "edits.csv")
    tables = connectome_with(project, project.results / "graph" / "sites.parquet", edits)
    after, partners = tables.synapses.set_index("synapse"), tables.partners.set_index("synapse")
    rejected, turned = before.iloc[0], before.iloc[1]
    assert rejected.synapse not in after.index
    assert after.loc[turned.synapse, ["pre", "post"]].tolist() == [turned.post, turned.pre]
    assert turned.pre in partners.loc[[turned.synapse]].post.tolist()


def test_a_synapse_is_added_or_given_other_sides_and_a_neuron_is_named(finished, finished_copy):
    project = Project.open(finished_copy)
    stored = table_of(finished, "synapses").query("pre > 0").iloc[0]
    live = live_edits(project)
    others = [n for n in (1, 2, 3, 4) if n not in (stored.pre, stored.post)]
    far = [voxel_of(finished, neuron, 1) for neuron in others[:2]]
    assert "now runs from" in live.ask("add", far)["message"]
    sides = [
        live.scene.inside(
            lambda z, n=n: live.scene.stored.rows(z).query(f"neuron == {n}").id, at, at
        )
        for n, at in zip((stored.post, stored.pre), sites_of(stored)[::-1], strict=True)
    ]
    live.ask("pair", sides)
    live.ask("name", far[:1], label='=1+1, "é"')
    live.ask("kind", far[:1], label="glia")
    for action, voxels, label, problem in (
        ("add", [far[0], voxel_of(finished, others[0], 2)], "", "one neuron"),
        ("kind", far[:1], "tree", "must be one of"),
        ("name", far[:1], "a\nb", "one line"),
    ):
        with pytest.raises(SmartEMError, match=problem):
            live.ask(action, voxels, label=label)
    assert "\"'=1+1" in (finished_copy / "edits.csv").read_text("utf-8-sig")
    run_workflow(finished_copy, "results/tables/neurons.csv")
    added = table_of(project, "synapses").query("edited == 'added'")
    assert added[["pre", "post"]].to_numpy().tolist() == [others[:2], [stored.post, stored.pre]]
    assert added.voxels.tolist() == [0, stored.voxels]
    assert stored.synapse not in table_of(project, "synapses").synapse.tolist()
    named = table_of(project, "neurons").set_index("neuron").loc[others[0]]
    assert (named["name"], named.kind, named.outputs > 0) == ('=1+1, "é"', "glia", True)


def test_a_second_turn_says_that_it_turns_back(finished, finished_copy):
    live, centre = live_edits(Project.open(finished_copy)), table_of(finished, "synapses").iloc[0]
    first, second = (live.ask("turn", [[round(centre[axis]) for axis in "zyx"]]) for _ in range(2))
    assert (first["message"].endswith("turned."), second["message"].endswith("turned back.")) == (
        True,
        True,
    )
    assert (first["synapses"], second["synapses"]) == (
        list(zip(("pre", "post"), sites_of(centre)[::-1], strict=True)),
        [],
    )
    live.ask("retract", id=first["made"])
    assert [edit.id for edit in read_edits(finished_copy / "edits.csv")] == [second["made"]]


def test_an_answer_is_stored_as_what_it_says_and_is_taken_only_once(finished_copy):
    live = live_edits(Project.open(finished_copy))
    question = live.ask("question")["question"]
    following = live.ask("answer", ticket=question["ticket"], key="k")["question"]
    (edit,) = read_edits(finished_copy / "edits.csv")
    assert edit.action == {"Merge?": "split", "Split?": "merge"}[question["title"]]
    late = live.ask("answer", ticket=question["ticket"], key="y")
    assert (late["edits"], late["question"]["ticket"]) == (1, following["ticket"])
    assert "answered elsewhere" in late["message"]
    assert "nothing was changed" in live.ask("undo", analysis="earlier")["message"]


def test_a_tab_takes_back_its_own_edit_and_the_numbers_stay(finished, finished_copy):
    live = live_edits(Project.open(finished_copy))
    ends = {n: [voxel_of(finished, n, z) for z in (0, 3)] for n in (2, 4)}
    mine, theirs = (live.ask("split", ends[n]) for n in (2, 4))
    live.ask("retract", id=mine["made"])
    assert [edit.id for edit in read_edits(finished_copy / "edits.csv")] == [theirs["made"]]
    reopened = live_edits(Project.open(finished_copy))
    assert sorted(str(neuron_at(reopened.read, at)) for at in ends[4]) == sorted(theirs["show"])
    assert neuron_at(reopened.read, ends[2][0]) == neuron_at(reopened.read, ends[2][1]) == 2
    with pytest.raises(SmartEMError, match="nothing to undo"):
        live.ask("retract", id=mine["made"])


def test_an_edit_needs_the_token_and_a_sound_request(server, finished_copy):
    link = server.link
    token = json.loads(unquote(link.partition("#!")[2]))["token"]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for sent, body, status in (
        ("", {"action": "undo"}, "403"),
        (token, {"action": "merge", "voxels": [[0, 1]]}, "400"),
        (token, {"action": "merge", "voxels": [[0, 99, 99], [9, -5, 10**7]]}, "400"),
    ):
        request = urllib.request.Request(
            link.partition("/v/")[0] + "/edit", json.dumps(body).encode(), {"X-Token": sent}
        )
        with pytest.raises(urllib.error.HTTPError, match=status):
            opener.open(request)
    assert not (finished_copy / "edits.csv").exists()
