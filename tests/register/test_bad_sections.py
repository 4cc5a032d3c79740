"""Under the default settings, one bad section neither stops a wafer nor spoils its neurons."""

import numpy as np
import pandas as pd
import tifffile

from benchmarks.common import edit_config
from smartem_lib import open_project
from smartem_lib.core.geometry import Box
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.store.pictures import write_image
from tests.conftest import jobs, run_workflow, typed
from tests.register.test_series import causes, project_of, view

ALIGNMENT = "results/qc/alignment.csv"


def test_sections_that_are_out_of_order_are_put_right_in_one_command(tmp_path):
    folder = project_of(tmp_path, map(view, [0, 1, 3, 4, 5, 2, 6, 7])).root
    config = (folder / "config.yaml").read_text()
    said = typed(
        "snakemake",
        "--cores",
        2,
        "--directory",
        "project",
        "-s",
        "project/Snakefile",
        ALIGNMENT,
        cwd=tmp_path,
    )
    assert "s5: it was out of order, and belongs after s1. It is moved there." in said
    assert "error" not in said
    assert "Stopped" not in said
    table = pd.read_csv(folder / ALIGNMENT)
    assert table.sort_values("z").section.tolist() == [f"s{n}" for n in (0, 1, 5, 2, 3, 4, 6, 7)]
    assert causes(table) == {"s5": "reordered"}
    assert jobs(folder, ALIGNMENT) == {}
    assert (folder / "config.yaml").read_text() == config
    edit_config(folder, series={"order": ["s2", "s3", "s4", "s5"]})
    assert "Nothing is moved" in run_workflow(folder, ALIGNMENT)
    assert pd.read_csv(folder / ALIGNMENT).section.is_monotonic_increasing


def test_a_section_whose_seams_fail_is_passed_over_and_the_others_finish(tmp_path, smartem):
    for z in range(4):
        for column in range(3):
            # The third section's tiles show tissue from elsewhere, so they match nothing.
            top = 200 * column if z == 2 else 0
            tile = Phantom(5, 30).tissue(z, Box.of((240, 240), top, 180 * column)).image
            write_image(
                tmp_path / "tiles" / f"s{z}" / f"tile_r0_c{column}.png",
                tile.clip(0, 255).astype("u1"),
            )
    smartem(
        "import",
        tmp_path / "tiles",
        tmp_path / "p",
        "--pixel-nm",
        6,
        "--overlap",
        0.25,
        "--trust-layout",
    )
    said = run_workflow(tmp_path / "p", "analysis", "--until", "seam_table", "export_neurons")
    assert "s2: only 0 of 2 seams" in said
    assert causes(pd.read_csv(tmp_path / "p" / ALIGNMENT)) == {"s2": "unstitched"}
    project = open_project(tmp_path / "p")
    before, after = project.volume("neurons")[1], project.volume("neurons")[3]
    assert not project.volume("supervoxels")[2].any()
    assert np.mean((before == after)[(before > 0) & (after > 0)]) > 0.5


def test_an_aligned_stack_gets_its_blank_section_masked_and_keeps_its_voxels(tmp_path, smartem):
    stack = np.array([view(z) for z in range(5)])
    stack[2] = 128
    stack = np.random.default_rng(0).normal(stack, 8).clip(1, 255).astype("u1")
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="minisblack")
    smartem("import", tmp_path / "a.tif", tmp_path / "p", "--aligned", "--pixel-nm", 6)
    run_workflow(tmp_path / "p", "analysis", "--until", "keep_images", "export_neurons")
    assert causes(pd.read_csv(tmp_path / "p" / ALIGNMENT)) == {"a_0002": "empty"}
    project = open_project(tmp_path / "p")
    assert np.array_equal(project.volume("fused")[:], stack)
    assert np.mean(project.volume("neurons")[1] == project.volume("neurons")[3]) > 0.5
