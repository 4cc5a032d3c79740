"""An aligned stack of thin sections is read along all three axes."""

import numpy as np
import tifffile

from smartem_lib import open_project
from smartem_lib.core.geometry import Box
from smartem_lib.nets.borders import predict_borders
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import starter_path
from smartem_lib.simulate.noise import add_noise
from smartem_lib.simulate.phantom import Phantom
from tests.conftest import jobs, run_workflow


def test_membranes_that_lie_flat_in_thin_sections_are_missed_less(tmp_path, smartem):
    # More planes than one slab has, and turned so that the fibres run along the sections.
    tissues = [Phantom(4, 6).tissue(z, Box.of((60, 200))) for z in range(96)]
    images, labels = (np.array(own).swapaxes(0, 1) for own in list(zip(*tissues, strict=True))[:2])
    scans = add_noise(images, 600, np.random.default_rng(0)).clip(0, 255).astype(np.uint8)
    tifffile.imwrite(stack := tmp_path / "stack.tif", scans)
    for name, section_nm in (("thin", 6), ("thick", 30)):
        sizes = "--pixel-nm", 6, "--section-nm", section_nm
        smartem("import", stack, tmp_path / name, "--aligned", *sizes)
    assert "borders_across" not in jobs(tmp_path / "thick")
    run_workflow(tmp_path / "thin", "results/volumes/borders.ome.zarr/inventory/z0000.json")
    borders = np.asarray(open_project(tmp_path / "thin").volume("borders"))
    is_flat_membrane = (labels[:-2] != labels[2:]) & (labels[:-2] > 0) & (labels[2:] > 0)
    is_inside = (labels[:-12] == labels[12:]) & (labels[6:-6] == labels[12:]) & (labels[12:] > 0)
    model = load_model(starter_path("borders"), "borders")
    alone = 255 * np.array([predict_borders(model, scan, None, 6)[0] for scan in scans])
    ours, theirs = (np.mean(own[1:-1][is_flat_membrane] < 128) for own in (borders, alone))
    assert ours < 0.8 * theirs
    assert np.median(borders[6:-6][is_inside]) < 40
