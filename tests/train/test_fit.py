import numpy as np
import pytest

from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import Levels
from smartem_lib.nets.inputs import network_input
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import starter_path
from smartem_lib.planning.fit import judge_fit
from smartem_lib.readers.images import Page
from smartem_lib.segment.neighbour import overlay
from smartem_lib.segment.segmenter import Segmenter
from smartem_lib.simulate.noise import add_noise
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.train.painting import painted_tissue
from smartem_lib.train.targets import border_targets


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
    image = Page(min((shared / "mouse-cortex" / "validate" / "images").iterdir())).read()
    rng = np.random.default_rng(0)
    scans = [add_noise(image[-512:, -512:].astype(np.float32), ns, rng) for ns in (50, 1000)]
    model = load_model(starter_path("borders"), "borders")
    known, at_a_strange_scale = (
        judge_fit(Segmenter(model, pixel_nm), *scans) for pixel_nm in (6, 2)
    )
    assert (known.suits, at_a_strange_scale.suits) == (True, False)
    assert "train the border model" in at_a_strange_scale.advice
