"""Proofreading as it is done in the viewer: through its server, and in a real browser."""

import json
import re
import shutil
import subprocess
import time
import urllib.error
import urllib.request
from urllib.parse import unquote

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from benchmarks.common import edit_config, graph_table, table_of
from smartem_lib import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.project.folder import Project
from smartem_lib.project.proofreading import anchorage_of, live_edits
from smartem_lib.readers.edits import read_edits
from smartem_lib.store.volume import Volume
from tests.conftest import PROGRAMS, run_workflow
from tests.connectome.test_parts import connectome_with
from tests.connectome.test_proofreading import HEADER, inner_voxel

BROWSER_OPTIONS = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--disable-quic"]
# The viewer learns what lies under the pointer some frames after the pointer has moved.
POINTER_IS_AT = """at => viewer.mouseState.updateUnconditionally()
    && [3, 3, 0.5].every((reach, i) => Math.abs(viewer.mouseState.position[i] - at[i]) < reach)"""
SEGMENTS = "viewer.layerManager.getLayerByName('neurons').layer.displayState"
SEGMENTS += ".segmentationGroupState.value"
POSITION = "[...viewer.position.value]"


def voxel_of(project, neuron, z):
    return inner_voxel(project, neuron, z)[::-1]


def neuron_at(read, voxel):
    return int(read(voxel[0], Box.of((1, 1), *voxel[1:]), 0)[0, 0])


def same_partition(first, second):
    pairs = np.unique([first.ravel(), second.ravel()], axis=1)
    return all(len(np.unique(side)) == pairs.shape[1] for side in pairs)


@pytest.mark.slow
def test_edits_show_at_once_and_outlast_a_new_alignment_and_a_retake(
    finished, finished_copy, smartem
):
    project = Project.open(finished_copy)
    live, points = (
        live_edits(project),
        {(n, z): voxel_of(finished, n, z) for n in (1, 2, 3, 4, 5) for z in (0, 3)},
    )
    live.ask("merge", [points[2, 0], points[3, 3]])
    live.ask("split", [points[4, 0], points[4, 3]])
    live.ask("merge", [points[1, 0], points[5, 0]])
    with pytest.raises(SmartEMError, match="one neuron already"):
        live.ask("merge", [points[2, 3], points[3, 0]])
    assert live.ask("undo", [])["merged"] == [["2", "3"]]
    now = {key: neuron_at(live.read, voxel) for key, voxel in points.items()}
    assert (now[3, 0], now[5, 0]) == (2, 5)
    assert now[4, 0] != now[4, 3]

    run_workflow(finished_copy, "analysis", "--until", "export_neurons")
    neurons = Volume(project.volume_path("neurons"))
    assert same_partition(neurons[:], np.array([live.read(z, neurons.box(), 0) for z in range(4)]))
    reopened = live_edits(Project.open(finished_copy))
    reopened.ask("undo", [])
    assert neuron_at(reopened.read, points[4, 0]) == neuron_at(reopened.read, points[4, 3])

    (merge,) = read_edits(finished_copy / "edits.csv")
    before = [
        Volume(finished.volume_path("fused")).read(z, Box.of((1, 1), y, x).grow(30))
        for z, y, x in merge.voxels
    ]
    smartem("retake", finished_copy, f"{merge.anchors[0].mosaic}/{merge.anchors[0].tile}")
    edit_config(finished_copy, wafer={"sections": 6}, align={"root": "s0005"})
    run_workflow(finished_copy, "--until", "record_placement")
    (moved,) = anchorage_of(Project.open(finished_copy)).placed([merge])
    assert np.abs(np.subtract(moved.voxels, merge.voxels)).max() > 5
    for patch, (z, y, x) in zip(before, moved.voxels, strict=True):
        after = Volume(project.volume_path("fused")).read(z, Box.of((1, 1), y, x).grow(30))
        assert (
            np.corrcoef(
                *(
                    np.reshape(p[:60, :60], (10, 6, 10, 6)).mean((1, 3)).ravel()
                    for p in (patch, after)
                )
            )[0, 1]
            > 0.7
        )


def test_a_typed_table_keeps_its_columns_and_an_edit_without_its_section_is_left_out(
    finished, finished_copy, smartem
):
    cells = [*inner_voxel(finished, 2, 0), *inner_voxel(finished, 3, 1)]
    table = finished_copy / "mine.csv"
    table.write_text(
        f'My edits\n{HEADER.strip()},note\nmerge,{",".join(map(str, cells))},"é, sure"\n', "utf-16"
    )
    edit_config(finished_copy, proofreading={"edits": "mine.csv"})
    (typed,) = read_edits(table)
    smartem("anchor", finished_copy)
    assert '"é, sure",s0000/r00' in table.read_text("utf-8")
    assert (
        anchorage_of(Project.open(finished_copy)).placed(read_edits(table))[0].voxels
        == typed.voxels
    )
    edit_config(finished_copy, align={"bad_sections": ["s0001"]})
    run_workflow(finished_copy, "analysis", "--until", "record_placement")
    assert anchorage_of(Project.open(finished_copy)).placed(read_edits(table)) == []


def test_a_synapse_is_rejected_or_turned(finished_copy):
    project = Project.open(finished_copy)
    live, before = (
        live_edits(project),
        table_of(project, "synapses").query("pre > 0 and post > 0"),
    )
    for action, row in zip(("reject", "turn"), before.itertuples(), strict=False):
        live.ask(action, [[round(row.post_z), round(row.post_y), round(row.post_x)]])
    edits = read_edits(finished_copy / "edits.csv")
    tables = connectome_with(project, project.results / "graph" / "sites.parquet", edits)
    after, partners = tables.synapses.set_index("synapse"), tables.partners.set_index("synapse")
    rejected, turned = before.iloc[0], before.iloc[1]
    assert rejected.synapse not in after.index
    assert after.loc[turned.synapse, ["pre", "post"]].tolist() == [turned.post, turned.pre]
    assert turned.pre in partners.loc[[turned.synapse]].post.tolist()


def test_the_queue_passes_over_what_was_decided(finished_copy):
    live = live_edits(Project.open(finished_copy))
    first, second, third = (live.ask("next", [])["proposal"] for _ in range(3))
    live.ask("keep", first["voxels"])
    live.ask(second["action"], second["voxels"])
    assert live_edits(Project.open(finished_copy)).ask("next", [])["proposal"] == third


class Server:
    def __init__(self, folder):
        self._command = [PROGRAMS / "smartem", "view", folder]
        self.start()

    def start(self):
        self._process = subprocess.Popen(self._command, stdout=subprocess.PIPE, text=True)
        self.link = self._process.stdout.readline().split()[1]

    def stop(self):
        with self._process:
            self._process.kill()


@pytest.fixture
def server(finished_copy):
    running = Server(finished_copy)
    yield running
    running.stop()


def test_a_tab_takes_back_its_own_edit_and_the_numbers_stay(finished, finished_copy):
    live = live_edits(Project.open(finished_copy))
    ends = {n: [voxel_of(finished, n, z) for z in (0, 3)] for n in (2, 4)}
    mine, theirs = (live.ask("split", ends[n]) for n in (2, 4))
    live.ask("retract", mine["made"])
    assert [edit.ends for edit in read_edits(finished_copy / "edits.csv")] == [theirs["made"]]
    reopened = live_edits(Project.open(finished_copy))
    assert sorted(str(neuron_at(reopened.read, at)) for at in ends[4]) == sorted(theirs["show"])
    assert neuron_at(reopened.read, ends[2][0]) == neuron_at(reopened.read, ends[2][1]) == 2
    with pytest.raises(SmartEMError, match="nothing to undo"):
        live.ask("retract", mine["made"])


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


@pytest.fixture
def open_tab():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=BROWSER_OPTIONS)
        window = browser.new_context(viewport={"width": 700, "height": 500})
        window.set_default_timeout(45_000)
        window.on("response", lambda r: opened.missing.append(r.url) if r.status == 404 else None)

        def opened(link):
            page = window.new_page()
            page.goto(link)
            page.get_by_text("edit(s) so far").wait_for()
            page.evaluate("viewer.layout.restoreState('xy')")
            return page

        opened.missing = []
        yield opened
        browser.close()


def point_at(page, voxel, fraction=0.5):
    """Returns the neuron that the viewer shows under the pointer."""
    target = [axis + fraction for axis in voxel[::-1]]
    page.evaluate("at => { viewer.position.value = Float32Array.from(at) }", target)
    page.wait_for_function("viewer.isReady()")
    panel = page.locator(".neuroglancer-rendered-data-panel").first.bounding_box()
    for nudge in (1, 0):
        page.mouse.move(panel["x"] + panel["width"] / 2 + nudge, panel["y"] + panel["height"] / 2)
    page.wait_for_function(POINTER_IS_AT, arg=target)
    shown = "viewer.layerSelectedValues.get(viewer.layerManager.getLayerByName('neurons').layer)"
    return int(
        page.wait_for_function(f"(v => v && String(v.key ?? v))({shown}?.value)").json_value()
    )


def press(page, key, message):
    page.keyboard.press(key)
    page.get_by_text(message).wait_for()


def shows(page, voxel, neuron):
    deadline = time.monotonic() + 60
    while point_at(page, voxel) != neuron:
        assert time.monotonic() < deadline


def edit_between(page, key, voxels, message):
    for voxel, said in zip(voxels, ("Now point", message), strict=True):
        point_at(page, voxel)
        press(page, key, said)


def test_two_tabs_show_each_others_edits_and_undo_their_own(
    finished, finished_copy, server, open_tab
):
    first, second = open_tab(server.link), open_tab(server.link)
    two, three = voxel_of(finished, 2, 1), voxel_of(finished, 3, 2)
    for voxel, neuron, fraction, message in (
        (two, 2, 0.1, "Now point"),
        (three, 3, 0.9, "2 and 3 are merged"),
    ):
        assert point_at(first, voxel, fraction) == neuron
        press(first, "m", message)
    (edit,) = read_edits(finished_copy / "edits.csv")
    assert [voxel[0] for voxel in edit.voxels] == [1, 2]
    assert np.abs(np.subtract(edit.voxels, [two, three])).max() <= 2
    shows(second, three, 2)
    # In 3D, both meshes are drawn as neuron 2.
    for page in (first, second):
        assert page.evaluate(f"{SEGMENTS}.segmentEquivalences.get(3n) == 2n")
        assert page.evaluate(f"{SEGMENTS}.visibleSegments.has(2n)")
    press(second, "u", "This tab has made no edit")
    edit_between(second, "c", [voxel_of(finished, 4, z) for z in (0, 3)], "Neuron 4 is split")
    press(first, "u", "merge is undone")
    shows(second, three, 3)
    assert [edit.action for edit in read_edits(finished_copy / "edits.csv")] == ["split"]
    point_at(first, farthest_from_synapses(finished))
    press(first, "j", "no synapse at the pointer, so none is rejected")
    press(first, "t", "no synapse at the pointer, so none is turned")
    press(first, "y", "Press q for a proposal first")
    assert not open_tab.missing


def test_neurons_are_coloured_and_searched_by_kind(finished, server, open_tab):
    page, kinds = open_tab(server.link), table_of(finished, "neurons").set_index("neuron").kind
    shown = "viewer.layerManager.getLayerByName('neurons').layer.displayState"
    colours = f"{shown}.segmentationColorGroupState.value.segmentStatedColors"
    press(page, "K", "Axons are orange")
    for kind, colour in (("axon", 0x009FE6), ("dendrite", 0xE9B456)):
        assert page.evaluate(f"Number({colours}.get({(kinds == kind).idxmax()}n))") == colour
    press(page, "K", "its own colour again")
    assert page.evaluate(f"{colours}.size") == 0
    page.locator(".neuroglancer-layer-item", has_text="neurons").click(button="right")
    page.get_by_text("Seg.", exact=True).click()
    page.locator(".neuroglancer-segment-list-query").fill("#axon")
    page.get_by_text(f"{(kinds == 'axon').sum()} match").wait_for()


def farthest_from_synapses(project):
    voxels = np.array([voxel_of(project, n, 0) for n in range(1, 12)])
    centres = graph_table(project, "synapses")[["y", "x"]].to_numpy()
    return voxels[cdist(voxels[:, 1:], centres).min(axis=1).argmax()].tolist()


def test_views_numbers_and_answers_outlast_a_restart_and_a_new_analysis(
    finished, finished_copy, server, open_tab
):
    page, synapse = open_tab(server.link), table_of(finished, "synapses").query("pre > 0").iloc[0]
    point_at(page, voxel_of(finished, synapse.pre, round(synapse.z)))
    press(page, "p", f"Neuron {synapse.pre} has")
    page.get_by_role("button", name=f"sends to {synapse.post}: 1 synapse(s)").click()
    assert page.evaluate(POSITION) == pytest.approx(list(synapse[["x", "y", "z"]] + 0.5), abs=0.51)

    ends = [voxel_of(finished, 4, z) for z in (0, 3)]
    edit_between(page, "c", ends, "Neuron 4 is split")
    parts = [neuron_at(live_edits(Project.open(finished_copy)).read, voxel) for voxel in ends]
    press(page, "q", re.compile(r"Proposal \d"))
    asked = page.inner_text("#smartem").partition(":")[0]
    page.keyboard.press("k")
    page.get_by_text(re.compile(rf"Proposal (?!{asked.split()[1]} )\d")).wait_for()
    next_asked, position = page.inner_text("#smartem").partition(":")[0], page.evaluate(POSITION)
    page.wait_for_function(
        "at => JSON.parse(decodeURIComponent(location.hash.slice(2))).position + '' == at",
        arg=position,
    )
    old_link = page.url
    assert "token" not in old_link
    page.reload()
    page.get_by_text("2 edit(s) so far").wait_for()
    assert page.evaluate(POSITION) == position
    page.close()

    server.stop()
    server.start()
    page = open_tab(old_link)
    assert page.evaluate(POSITION) == position
    press(page, "q", next_asked)
    page.close()
    run_workflow(finished_copy, "analysis", "--until", "export_shapes", "export_annotations")
    assert [
        neuron_at(Volume(Project.open(finished_copy).volume_path("neurons")).read, at)
        for at in ends
    ] == parts
    page = open_tab(old_link)
    for voxel, part in zip(ends, parts, strict=True):
        shows(page, voxel, part)
    assert not open_tab.missing
