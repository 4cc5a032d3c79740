"""What happens to real series of sections, each on the phantom."""

from functools import cache
from itertools import pairwise

import cv2
import numpy as np
import pandas as pd
import pytest
import tifffile
import yaml
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.common import alignment_of, edit_config, montage_of, register, spoiled_in, table_of
from benchmarks.series import beam_off, blurred, imported, with_dirt
from smartem_lib.core.geometry import Box, rotation
from smartem_lib.metrics.vi import count_overlaps, vi_of
from smartem_lib.project.folder import Project
from smartem_lib.register.drift import wander
from smartem_lib.register.order import Sorter
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.store.pictures import write_image
from smartem_lib.store.volume import Volume
from tests.conftest import run_workflow

SIDE, WHOLE = 384, 640
MIRROR = np.diag([1, -1])
SQUEEZE = rotation(0.6) @ np.diag([1 / 0.85, 1]) @ rotation(-0.6)


@cache
def tissue(z):
    """Thick sections, so that neighbours differ as real ones do."""
    return Phantom(5, 90).tissue(z, Box.of((WHOLE, WHOLE)))


def view(z, step=None):
    """The middle of a section. `step` maps a step in the image to one in the tissue."""
    step = np.eye(2) if step is None else step
    places = (Box.of((SIDE, SIDE)).lattice(SIDE, SIDE) - (SIDE - 1) / 2) @ step.T + (WHOLE - 1) / 2
    return cv2.remap(tissue(z).image, *places.astype("f4").T[::-1].swapaxes(1, 2), cv2.INTER_CUBIC)


def project_of(tmp_path, images, **groups):
    rng = np.random.default_rng(0)
    for number, image in enumerate(images):
        noisy = (image + rng.normal(0, 8, image.shape)).clip(0, 255).astype("u1")
        write_image(tmp_path / "source" / f"s{number}.png", noisy)
    imported(tmp_path / "project", tmp_path / "source", 6)
    edit_config(tmp_path / "project", **groups)
    return Project.open(tmp_path / "project")


def causes(table):
    named = table[table.cause.fillna("") != ""]
    return dict(zip(named.section, named.cause, strict=True))


def test_a_clean_series_draws_no_warning(tmp_path, warnings_log):
    project = project_of(tmp_path, map(view, range(6)))
    warnings_log.clear()
    _, table = register(project)
    assert table.matched.sum() == 5
    assert not [record for record in warnings_log.records if record.levelname == "WARNING"]


@pytest.mark.parametrize(
    ("changed", "step", "cause"),
    [
        ([2], rotation(2) @ MIRROR, "mirrored"),
        ([0, 1], MIRROR, "mirrored"),
        ([0], np.eye(2) / 1.3, "magnified"),
        ([3], rotation(-1) * 1.4, "magnified"),
        ([1, 2], SQUEEZE, "compressed"),
    ],
)
def test_sections_get_the_shape_that_most_of_them_have(tmp_path, changed, step, cause):
    steps = [step if z in changed else np.eye(2) for z in range(5)]
    project = project_of(tmp_path, map(view, range(5), steps))
    frame, table = register(project)
    assert causes(table) == {f"s{z}": cause for z in changed}
    points = Box.of((100, 100), *(frame.centre - 50).astype(int)).lattice(3, 3)
    shown = np.array(
        [(alignment_of(project, f"s{z}")(points) - (SIDE - 1) / 2) @ steps[z].T for z in range(5)]
    )
    assert np.linalg.norm(np.diff(shown, axis=0), axis=-1).mean(axis=(1, 2)).max() < 5
    assert np.linalg.norm(shown[:, 0, 0] - shown[:, 2, 2], axis=-1) == pytest.approx(140, rel=0.05)


def charged(image, rng):
    return 255 - with_dirt(255 - image, rng)


def half_blurred(image, rng):
    return np.where(np.arange(SIDE) < 0.6 * SIDE, blurred(image, rng), image)


def other_tissue(image, rng):
    return Phantom(9, 30).image(0, Box.of(image.shape))


@pytest.mark.parametrize(
    ("trouble", "spoiled", "cause", "share"),
    [
        (with_dirt, [2], "dirt", 0.3),
        (with_dirt, [0], "dirt", 0.3),
        (with_dirt, [2, 3, 4], "dirt", 0.3),
        (charged, [2], "charging", 0.3),
        (half_blurred, [2], "blur", 0.6),
        (blurred, [2, 3], "blur", 1),
        (beam_off, [2, 3], "empty", 1),
        (other_tissue, [3], "damage", 1),
    ],
)
def test_spoiled_tissue_is_masked_and_named(tmp_path, trouble, spoiled, cause, share):
    rng, count = np.random.default_rng(0), max(spoiled[-1] + 3, 5)
    project = project_of(
        tmp_path, [trouble(view(z), rng) if z in spoiled else view(z) for z in range(count)]
    )
    _, table = register(project)
    assert causes(table) == {f"s{z}": cause for z in spoiled}
    for z in spoiled:
        mask = spoiled_in(project, f"s{z}")
        assert mask[len(mask) * 9 // 20, len(mask) * 9 // 20]
        assert share - 0.03 <= mask.mean() <= share + 0.25
    assert table.matched[[z for z in range(1, count) if z not in spoiled]].all()


def test_a_correction_is_overruled_for_one_section_and_a_painted_mask_counts(tmp_path):
    images = [
        view(0),
        with_dirt(view(1), np.random.default_rng(0)),
        view(2),
        view(3, SQUEEZE),
        view(4),
    ]
    write_image(tmp_path / "painted" / "s2.png", np.tri(20, dtype="u1"))
    series = {"except_in": {"s1": ["spoiled"], "s3": ["stretch"]}, "sound_masks": "../painted"}
    project = project_of(tmp_path, images, series=series)
    assert causes(register(project)[1]) == {}
    assert not spoiled_in(project, "s1").any()
    assert np.array_equal(spoiled_in(project, "s2"), ~np.tri(20, dtype=bool))


def test_a_config_of_an_old_version_gets_the_corrections_too(tmp_path):
    project = project_of(tmp_path, [view(0), view(1, MIRROR), view(2)], format_version=1)
    assert causes(register(project)[1]) == {"s1": "mirrored"}


@pytest.mark.parametrize(
    ("imaged", "named", "mended"),
    [
        ([0, 1, 3, 4, 5, 2, 6, 7], {"s5": "out of order"}, ["s0", "s1", "s5", "s2", "s3", "s4"]),
        ([0, 1, 2, 2, 3, 4, 5], {"s3": "imaged twice"}, ["s0", "s1", "s2", "s4", "s5", "s6"]),
    ],
)
def test_the_printed_lines_mend_the_order(tmp_path, warnings_log, imaged, named, mended):
    project = project_of(tmp_path, map(view, imaged))
    _, table = register(project)
    assert causes(table) == named
    assert table.z.tolist() == list(range(len(imaged)))
    (line,) = [text for text in warnings_log.text.splitlines() if text.startswith("  ")]
    edit_config(project.root, series=yaml.safe_load(line))
    _, table = register(Project.open(project.root))
    assert causes(table) == {}
    assert table.set_index("z").section[:6].to_dict() == dict(enumerate(mended))


@given(st.integers(2, 12), st.integers(2, 6), st.sampled_from(["move", "reverse", "swap", "lose"]))
def test_an_order_is_proposed_only_if_it_is_the_true_one(start, length, trouble):
    true, stop = list(range(22)), start + length
    part = true[start:stop]
    changed = {
        "move": [*part[1:], part[0]],
        "reverse": part[::-1],
        "swap": [part[-1], *part[1:-1], part[0]],
        "lose": [],
    }
    names = list(map(str, true[:start] + changed[trouble] + true[stop:]))

    def likeness(first, second):
        return 0.6 ** abs(int(first) - int(second))

    linked = {frozenset(pair): likeness(*pair) for pair in pairwise(names)}
    sorter = Sorter({name: z for z, name in enumerate(names)}, linked, likeness)
    assert sorter.sort_out() == ({}, sorted(names, key=int))


def test_wander_is_told_from_the_scatter_of_the_stage():
    rng = np.random.default_rng(0)
    walk, scatter = rng.normal(0, 1.5, (1000, 2)).cumsum(axis=0), rng.normal(0, 12, (1000, 2))
    walk -= walk.mean(axis=0)
    assert np.std(wander(walk + scatter, 2) - walk) < 4 < np.std(walk) / 4
    assert np.std(wander(scatter, 2)) < 2


def test_neurons_cross_spoiled_tissue_and_the_user_is_told(tmp_path):
    rng, troubles = np.random.default_rng(0), {2: with_dirt, 3: with_dirt, 5: beam_off}
    sections = [Phantom(5, 30).tissue(z, Box.of((SIDE, SIDE))) for z in range(8)]
    images = [
        troubles[z](s.image, rng) if z in troubles else s.image for z, s in enumerate(sections)
    ]
    project = project_of(tmp_path, images, homogenize={"enabled": False}, export={"shapes": 0})
    said = run_workflow(project.root, "analysis", "--cores", 1)
    table = pd.read_csv(project.results / "qc" / "alignment.csv")
    assert causes(table) == {"s2": "dirt", "s3": "dirt", "s5": "empty"}
    report = (project.results / "report.html").read_text()
    verdict = report.partition('id="verdict"')[2].partition("</section>")[0]
    assert "as if the beam was off" in verdict
    for text in (said, report, table.to_csv()):
        assert all(words in text for words in ("s5", "as if the beam was off", "Image it again"))
    neurons, spoiled, zones, fused = (
        Volume(project.volume_path(name))[:] for name in ("neurons", "spoiled", "zones", "fused")
    )
    points, true = Box.of(neurons.shape).lattice(*neurons.shape[1:]), []
    for z, section in enumerate(sections):
        y, x = alignment_of(project, f"s{z}")(points).round().astype(int).clip(0, SIDE - 1).T
        true.append(section.labels[y.T, x.T] * (fused[z] > 0))
    is_sound = spoiled == 0
    assert vi_of(count_overlaps(np.array(true) * is_sound, neurons)).total < 0.2
    assert (neurons[~is_sound] > 0).mean() > 0.9
    assert not zones[~is_sound].any()
    assert np.median(fused[2][spoiled[2] > 0]) < 100
    assert table_of(project, "queue").crosses_gap[:5].all()


def test_a_stack_without_tissue_says_so(tmp_path):
    tifffile.imwrite(
        tmp_path / "grey.tif", np.full((2, 128, 128), 120, "u1"), photometric="minisblack"
    )
    project = imported(tmp_path / "project", tmp_path / "grey.tif", 6)
    said = run_workflow(project.root, "results/graph/edges.parquet", fails=True)
    assert "No section shows any tissue" in said
    assert "fault in" not in said


def test_oblong_pixels_become_square_and_nan_is_padding(tmp_path):
    stack = np.pad(
        [view(z, np.diag([1.25, 1])) for z in range(2)],
        [(0, 0), (0, 0), (40, 0)],
        constant_values=np.nan,
    )
    sizes = {"axes": "ZYX", "PhysicalSizeX": 0.006, "PhysicalSizeY": 0.0075}
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, ome=True, metadata=sizes)
    project = imported(tmp_path / "project", tmp_path / "a.ome.tif", None)
    register(project)
    (tile,) = montage_of(project, "a.ome_0000").tiles
    image = tile.ref.tissue().image
    assert image.shape == (480, SIDE + 40)
    assert np.isnan(image[:, :40]).all()
    true = tissue(0).image[80:560, 128:512]
    assert np.corrcoef(image[:, 44:].ravel(), true[:, 4:].ravel())[0, 1] > 0.95
