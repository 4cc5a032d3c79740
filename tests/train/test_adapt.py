import shutil

import numpy as np
import pytest
from smartem_lib.planning.adaptation import HeldBack, objection, score, simulated_scans
from smartem_lib.train.self_labels import self_labels

from smartem_lib.config.analysis import Watershed
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import Levels
from smartem_lib.nets.inputs import network_input
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.nets.torch_io import load_network, save_network
from smartem_lib.planning.fit import judge_fit
from smartem_lib.project.field_acquisition import acquire_fields
from smartem_lib.project.folder import Project
from smartem_lib.readers.images import Page
from smartem_lib.segment.neighbour import overlay
from smartem_lib.segment.segmenter import Segmenter
from smartem_lib.simulate.noise import add_noise
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.store.pictures import write_image
from smartem_lib.train.painting import painted_tissue
from smartem_lib.train.patterns import filled
from smartem_lib.train.targets import border_targets
from tests.conftest import run_workflow


def test_the_guard_refuses_a_model_that_agrees_with_itself_by_merging(tissue):
    fields = [HeldBack(simulated_scans(tissue.image), filled(tissue.labels))]
    shattered = score(lambda scan: np.random.default_rng(0).integers(1, 9999, scan.shape), fields)
    merging = score(lambda scan: np.ones(scan.shape, int), fields)
    perfect = score(lambda scan: fields[0].reference, fields)
    assert merging.detail == pytest.approx(0, abs=1e-9)
    assert "merges cells" in objection(shattered, merging)
    assert "merges cells" in objection(perfect._replace(vi=99), merging)
    assert "not clearly better" in objection(perfect._replace(vi=1), perfect._replace(vi=1))
    assert objection(perfect._replace(vi=1), perfect) is None


def two_cells(wall):
    border = np.zeros((80, 80), np.float32)
    border[:, 38:42] = wall
    return border


@pytest.mark.parametrize(
    ("wall", "marks", "cells"), [(1, (4, 4), 1), (0, (4, 5), 2), (1, (4, 0), 2)]
)
def test_scribbles_join_and_part_cells_whatever_the_network_says(wall, marks, cells):
    scribbles = np.zeros((80, 80), np.uint8)
    scribbles[40, 10:20], scribbles[40, 60:70] = marks
    assert len(np.unique(self_labels(two_cells(wall), [], scribbles, Watershed()).labels)) == cells


def test_neighbouring_sections_settle_a_doubtful_border():
    alone = self_labels(two_cells(0.53), [], None, Watershed())
    assert (len(np.unique(alone.labels)), alone.sure[40, 39], alone.sure[40, 5]) == (2, False, True)
    joined = self_labels(two_cells(0.53), [np.ones((80, 80), int)] * 2, None, Watershed())
    assert len(np.unique(joined.labels)) == 1


def test_a_neighbour_is_laid_over_its_section_and_other_tissue_is_not():
    here, before, elsewhere = (
        Phantom(seed, 30).tissue(z, Box.of((512, 512), *corner))
        for seed, z, corner in ((3, 1, (0, 0)), (3, 0, (37, -52)), (4, 0, (0, 0)))
    )
    scan = add_noise(here.image, 25, np.random.default_rng(0))
    laid = overlay(scan, before.image, 6)
    same = laid(before.labels, scan.shape, is_labels=True) == here.labels
    assert same[laid.covers(scan.shape)].mean() > 0.85
    assert overlay(scan, elsewhere.image, 6) is None
    assert overlay(scan, np.zeros_like(scan), 6) is None


def test_painted_membranes_lie_on_the_labels_borders():
    contrasts = []
    for seed in range(6):
        image, labels = painted_tissue([], np.random.default_rng(seed))
        border = border_targets(labels)[0] > 0
        contrasts.append(image[~border].mean() - image[border].mean())
    assert min(contrasts) > 3


def test_the_noise_input_sees_correlated_noise():
    def measured(kind, lag_px):
        scan = add_noise(np.zeros((256, 256), np.float32), 100, np.random.default_rng(0), kind)
        return network_input(scan, None, Levels(0, 1), lag_px)[1].mean()

    assert measured("white", 2) == pytest.approx(40, rel=0.05)
    assert measured("correlated", 2) > 36 > 26 > measured("correlated", 1)


def test_the_verdict_tells_tissue_that_the_model_knows_from_what_it_does_not(shared):
    image, rng = (
        Page(min((shared / "mouse-cortex" / "validate" / "images").iterdir())).read(),
        np.random.default_rng(0),
    )
    scans = [add_noise(image[-512:, -512:].astype(np.float32), ns, rng) for ns in (50, 1000)]
    model = load_model(starter_path("borders"), "borders")
    known, at_a_strange_scale = (
        judge_fit(Segmenter(model, pixel_nm), *scans) for pixel_nm in (6, 2)
    )
    assert (known.suits, at_a_strange_scale.suits) == (True, False)
    assert "smartem adapt" in at_a_strange_scale.advice


@pytest.mark.slow
def test_adapt_takes_better_models_writes_the_config_and_shows_both(tmp_path, smartem, monkeypatch):
    """The starters are spoiled, and two images of three are labelled, so there is much to gain."""
    from smartem_lib.nets import model_file

    shutil.copytree(model_file._STARTERS, tmp_path / "spoiled")
    monkeypatch.setattr(model_file, "_STARTERS", tmp_path / "spoiled")
    for name in ("borders", "decision"):
        network = load_network(starter_path(name))
        network.head[0].bias.data -= 5
        save_network(starter_path(name), network, read_card(starter_path(name)))
    for number in range(3):
        tissue = Phantom(number, 30).tissue(0, Box(0, 0, 256, 256))
        write_image(
            tmp_path / "images" / f"{number}.png", tissue.image.clip(0, 255).astype(np.uint8)
        )
        if number:
            write_image(tmp_path / "labels" / f"{number}.tif", tissue.labels.astype(np.uint32))
    smartem("init", tmp_path / "wafer")
    options = ["--pixel-nm", 6, "--labels", tmp_path / "labels", "--minutes", 0.3, "--cores", 1]
    smartem("adapt", tmp_path / "images", "--out", tmp_path / "wafer", *options)
    project = Project.open(tmp_path / "wafer")
    assert project.config.borders.model == "models/adapted/borders.safetensors"
    assert "partly labelled" in read_card(*project.models()["gain"]).trained_on
    assert "# frame height" in (project.root / "config.yaml").read_text()
    assert "adapted_vi" in (project.root / "models" / "adapted" / "report.html").read_text()


@pytest.mark.slow
def test_the_target_learns_from_fields_and_images_none(small_project, smartem):
    project = small_project(
        calibration={"fields": 2, "dwells_ns": [50, 200, 800]}, training={"adapt_minutes": 0.03}
    )
    assert "Run the target `calibration_fields` first" in smartem("adapt", project.root, fails=True)
    acquire_fields(project)
    assert "note: The adapted" in run_workflow(project.root, "adapt")
    assert (project.root / "models" / "adapted" / "report.html").exists()
