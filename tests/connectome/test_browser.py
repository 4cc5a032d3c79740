"""Proofreading and the report, in a real browser."""

import re
import shutil
import subprocess
import time

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from benchmarks.common import graph_table, table_of
from smartem_lib.core.files import read_record
from smartem_lib.project.folder import Project
from smartem_lib.readers.edits import read_edits
from smartem_lib.review.proofreading import live_edits
from smartem_lib.store.volume import Volume
from smartem_lib.viewer.scene import sites_of
from tests.conftest import PROGRAMS
from tests.connectome.test_viewer import neuron_at, voxel_of

BROWSER_OPTIONS = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--disable-quic"]
PATIENCE_S = 90
# The pointer's `position` snaps to any mark that lies under it.
POINTER_IS_AT = """at => viewer.mouseState.updateUnconditionally() && [3, 3, 0.5].every(
    (reach, i) => Math.abs(viewer.mouseState.unsnappedPosition[i] - at[i]) < reach)"""
LAYER = "viewer.layerManager.getLayerByName('{}').layer".format
SEGMENTS = f"{LAYER('neurons')}.displayState.segmentationGroupState.value"
POSITION = "[...viewer.position.value]"


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield (
            launched := playwright.chromium.launch(executable_path=chromium, args=BROWSER_OPTIONS)
        )
        launched.close()


@pytest.fixture
def open_tab(browser):
    window, problems = browser.new_context(viewport={"width": 680, "height": 420}), []
    window.set_default_timeout(1000 * PATIENCE_S)
    window.on(
        "response", lambda own: problems.append(own.url) if own.status in (404, 503) else None
    )

    def opened(link):
        page = window.new_page()
        page.on("pageerror", lambda error: problems.append(error))
        page.goto(link)
        if "/v/" in link:
            page.get_by_text("edit(s) so far").wait_for()
            page.evaluate("viewer.layout.restoreState('xy')")
            # The pointer would snap to a synapse's dot, which may lie between two sections.
            page.evaluate("viewer.layerManager.getLayerByName('synapses').setVisible(false)")
        return page

    yield opened
    window.close()
    assert not problems


def until(page, holds):
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        assert time.monotonic() < deadline
        page.wait_for_timeout(100)


def point_at(page, voxel, fraction=0.5):
    """The viewer looks under the pointer only when that moves, and some frames later."""
    target = [axis + fraction for axis in voxel[::-1]]
    page.evaluate("at => { viewer.position.value = Float32Array.from(at) }", target)

    def has_arrived():
        panel = page.locator(".neuroglancer-rendered-data-panel").first.bounding_box()
        for nudge in (1, 0):
            page.mouse.move(
                panel["x"] + panel["width"] / 2 + nudge, panel["y"] + panel["height"] / 2
            )
        return page.evaluate(POINTER_IS_AT, target)

    until(page, has_arrived)


def shows(page, voxel, label, layer="neurons"):
    shown = f"(v => v && String(v.key ?? v))(viewer.layerSelectedValues.get({LAYER(layer)})?.value)"
    until(page, lambda: point_at(page, voxel) or page.evaluate(shown) == str(label))


def press(page, keys, message):
    for key in keys:
        page.keyboard.press(key)
    page.locator("#smartem").get_by_text(message).wait_for()


def edit_between(page, key, voxels, message):
    for voxel, said in zip(voxels, ("Now point", message), strict=True):
        point_at(page, voxel)
        press(page, key, said)


def marks_of(page):
    """Each one's colour and voxel."""
    marks = page.evaluate(
        f"[...{LAYER('marks')}.localAnnotations].map(m => [m.properties[0], [...m.point]])"
    )
    return [(colour, tuple(int(at) for at in point[::-1])) for colour, point in marks]


def actions_in(folder):
    return [edit.action for edit in read_edits(folder / "edits.csv")]


def test_two_tabs_show_each_others_edits_and_undo_their_own(
    finished, finished_copy, server, open_tab
):
    first, second = open_tab(server.link), open_tab(server.link)
    two, three = voxel_of(finished, 2, 1), voxel_of(finished, 3, 2)
    for voxel, fraction, message in ((two, 0.1, "Now point"), (three, 0.9, "2 and 3 are merged")):
        point_at(first, voxel, fraction)
        press(first, "m", message)
    (edit,) = read_edits(finished_copy / "edits.csv")
    assert np.abs(np.subtract(edit.voxels, [two, three])).max(axis=0).tolist() <= [0, 2, 2]
    shows(second, three, 2)
    # In 3D, both meshes are drawn as neuron 2.
    for page in (first, second):
        assert page.evaluate(
            f"{SEGMENTS}.segmentEquivalences.get(3n) == 2n && {SEGMENTS}.visibleSegments.has(2n)"
        )
    press(second, "u", "This tab has made no edit")

    synapse = table_of(finished, "synapses").query("pre > 3 and post > 3").iloc[0]
    for page, message in ((first, "is turned."), (second, "is turned back.")):
        point_at(page, [round(synapse[axis]) for axis in "zyx"])
        press(page, "t", message)
        if page is first:
            assert marks_of(page) == list(
                zip((0x3333FF, 0xFF8033), sites_of(synapse)[::-1], strict=True)
            )
    theirs = read_edits(finished_copy / "edits.csv")[-1]
    press(first, "uu", "merge is undone")
    assert [edit.id for edit in read_edits(finished_copy / "edits.csv")] == [theirs.id]
    shows(second, three, 3)
    voxels = np.array([voxel_of(finished, n, 0) for n in range(1, 12)])
    centres = graph_table(finished, "synapses")[["y", "x"]].to_numpy()
    point_at(first, voxels[cdist(voxels[:, 1:], centres).min(axis=1).argmax()].tolist())
    press(first, "j", "no synapse at the pointer")
    press(first, "y", "Press q for a proposal first")


def test_a_question_is_shown_well_and_is_neither_answered_twice_nor_skipped(
    finished, finished_copy, server, open_tab
):
    page, row = open_tab(server.link), next(table_of(finished, "queue").itertuples())
    press(page, "q", "Proposal 1 ")
    assert page.inner_text("#smartem-title") == f"{row.action.capitalize()}?"
    assert "in orange" in page.inner_text("#smartem-words")
    assert "The queue expects" in page.inner_text("#smartem-progress")
    marks = [voxel for _, voxel in marks_of(page)]
    assert ("Scroll" in page.inner_text("#smartem-words")) == (marks[0][0] != marks[1][0])
    assert page.evaluate("viewer.crossSectionScale.value") * 6 * 420 == pytest.approx(1200, rel=0.4)
    for part, voxel in enumerate(marks, 1):
        shows(page, voxel, part, "question")
    source = page.evaluate(f"{LAYER('question')}.dataSources[0].spec.url").removeprefix(
        "precomputed://"
    )
    assert all(len(page.request.get(f"{source}/mesh/{part}").body()) > 100 for part in (1, 2))

    press(other := open_tab(server.link), "q", "Proposal 1 ")
    page.evaluate(
        "for (const _ of [1, 2]) document.body.dispatchEvent(new KeyboardEvent('keydown', "
        "{key: 'y', bubbles: true}))"
    )
    page.get_by_text("Proposal 2 ").wait_for()
    press(other, "k", "answered elsewhere, so your answer is not taken. They are one neuron")
    assert actions_in(finished_copy) == ["merge"]
    other.close()
    page.reload()
    page.get_by_text("Proposal 2 ").wait_for()
    press(page, "u", "Proposal 1 ")
    press(page, ["Escape", "q"], "Proposal 1 ")
    assert not actions_in(finished_copy)


def test_neurons_are_named_coloured_and_searched_and_their_partners_stay_current(
    finished, finished_copy, server, open_tab
):
    page, kinds = open_tab(server.link), table_of(finished, "neurons").set_index("neuron").kind
    synapse = table_of(finished, "synapses").query("pre > 0").iloc[0]
    sender, receiver = (
        voxel_of(finished, synapse[side], round(synapse.z)) for side in ("pre", "post")
    )
    point_at(page, sender)
    press(page, "p", f"Neuron {synapse.pre} ")
    point_at(page, receiver)
    press(page, "n", "a name, a kind or both")
    page.keyboard.type("<b>my cell")
    page.keyboard.press("Enter")
    page.get_by_role("button", name=re.compile(rf"sends to {synapse.post} .*<b>my cell")).click()
    assert page.evaluate(POSITION) == pytest.approx(list(synapse[["x", "y", "z"]] + 0.5), abs=0.51)
    edit_between(page, "s", [receiver, sender], "A synapse now runs from")
    page.get_by_role("button", name=f"receives from {synapse.post}").wait_for()
    assert actions_in(finished_copy) == ["name", "add"]

    colours = (
        f"{LAYER('neurons')}.displayState.segmentationColorGroupState.value.segmentStatedColors"
    )
    press(page, ["Escape", "K"], "Axons are orange")
    for kind, colour in (("axon", 0x009FE6), ("dendrite", 0xE9B456)):
        assert page.evaluate(f"Number({colours}.get({(kinds == kind).idxmax()}n))") == colour
    page.locator(".neuroglancer-layer-item", has_text="neurons").click(button="right")
    page.get_by_text("Seg.", exact=True).click()
    page.locator(".neuroglancer-segment-list-query").fill("#axon")
    page.get_by_text(f"{(kinds == 'axon').sum()} match").wait_for()
    point_at(page, sender)
    press(page, "K", "its own colour again")
    assert page.evaluate(f"{colours}.size") == 0


def test_an_audit_and_edits_outlast_a_restart_and_an_analysis_under_an_open_tab(
    finished, finished_copy, server, open_tab
):
    page, project = open_tab(server.link), Project.open(finished_copy)
    ends = [voxel_of(finished, 4, z) for z in (0, 3)]
    edit_between(page, "c", ends, "Neuron 4 is split")
    parts = [neuron_at(live_edits(project).read, voxel) for voxel in ends]
    press(page, "a", "Is this a synapse from orange to blue?")
    press(page, "k", "is rejected")
    press(page, "y", "the trunk of its own neuron")
    press(page, "y", "After 3 answer(s)")
    position = page.evaluate(POSITION)
    page.wait_for_function(
        "at => JSON.parse(decodeURIComponent(location.hash.slice(2))).position + '' == at",
        arg=position,
    )
    old_link = page.url
    assert "token" not in old_link
    page.close()

    # The rest of the audit, and some of the queue, as the tab would send them.
    live = live_edits(project)
    for series, count in (("audit", 20), ("queue", 3)):
        question = live.ask("question", ticket={"series": series})["question"]
        for _ in range(count):
            is_miss = "Is there a synapse" in question["words"]
            question = live.ask("answer", ticket=question["ticket"], key="k" if is_miss else "y")[
                "question"
            ]
    decided = [{neuron_at(live.read, at) for at in e.voxels} for e in live.scene.edits[-3:]]

    server.stop()
    server.start()
    page = open_tab(old_link)
    assert page.evaluate(POSITION) == position
    page.evaluate("window.isOld = true")
    mesh = old_link.partition("/v/")[0] + "/precomputed/neurons/mesh/1.index"
    index = page.request.get(mesh).body()
    with subprocess.Popen([PROGRAMS / "smartem", "run", finished_copy, "analysis"]) as run:
        while (project.results / "provenance.json").exists():
            page.wait_for_timeout(200)
        while not (project.results / "provenance.json").exists() and run.poll() is None:
            assert (page.evaluate("window.isOld"), page.request.get(mesh).body()) == (True, index)
            page.wait_for_timeout(500)
    assert not run.returncode
    page.wait_for_function("!window.isOld")
    page.get_by_text("edit(s) so far").wait_for()
    for voxel, part in zip(ends, parts, strict=True):
        assert neuron_at(Volume(project.volume_path("neurons")).read, voxel) == part
    press(page, "a", "After 23 answer(s)")
    queue, neurons_of = table_of(project, "queue"), live_edits(project).scene.stored.of
    merges = queue[queue.action == "merge"]
    asked = [
        set(pair)
        for pair in zip(neurons_of(merges.a).tolist(), neurons_of(merges.b).tolist(), strict=True)
    ]
    assert not [pair for pair in (*decided, set(parts)) if pair in asked]

    audit = read_record(project.results / "summary.json")["audit"]
    assert (audit["answers"], audit["is_of_this_result"]) == (23, True)
    assert audit["precision"]["high"] < 1, "the rejected synapse still counts"
    report = open_tab((project.results / "report.html").as_uri())
    for chapter in ("#how_far_to_trust_it", "#methods"):
        assert re.search(r"about \d+ in 100? are real \(\d+ to \d+\)", report.inner_text(chapter))
    assert "some are still cut in two" in report.inner_text("#verdict")
    report.close()

    while live.scene.standing:
        live.ask("undo")
    page.keyboard.press("Escape")
    page.reload()
    page.get_by_text("0 edit(s) so far").wait_for()
    for voxel in ends:
        shows(page, voxel, 4)


def test_the_report_fits_a_narrow_window_and_its_links_work(finished, open_tab):
    page = open_tab((finished.results / "report.html").as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= 680
    assert page.locator("h2").all_inner_texts()[:2] == ["Verdict", "Connectome"]
    for link in page.locator("a").evaluate_all("all => all.map(a => a.getAttribute('href'))"):
        assert page.locator(link).count() if link[0] == "#" else (finished.results / link).is_file()
    assert "are not this tissue's" in page.inner_text("#how_far_to_trust_it")
    methods = page.inner_text("#methods")
    assert all(words in methods for words in ("256 x 256 pixels", "10% at 800 ns", "µm³ of tissue"))
    assert not re.search(r"`|\(s\)", methods)
    page.emulate_media(media="print")
    openings = "all => all.map(own => getComputedStyle(own).breakInside)"
    assert set(page.locator("h2").locator("..").evaluate_all(openings)) == {"avoid"}
