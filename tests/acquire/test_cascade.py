import json
import shutil

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from smartem_lib import SmartEMError
from smartem_lib.acquire.cascade import CascadePolicy
from smartem_lib.acquire.rectangles import cover
from smartem_lib.acquire.tile import Carry, TileBefore, first_scan, rescan_tile
from smartem_lib.cli.main import main
from smartem_lib.config.acquisition import Overheads
from smartem_lib.config.read import build_config
from smartem_lib.core.geometry import Box
from smartem_lib.nets.borders import Polarity
from smartem_lib.operate.acquisition import acquire
from smartem_lib.project.folder import Project
from smartem_lib.simulate.noise import Noise, to_grey_levels
from smartem_lib.simulate.simulator import FieldScanner
from smartem_lib.store.pictures import write_image
from smartem_lib.store.scans import TileScans
from smartem_lib.store.tile_file import read_tile, read_tile_record

CASCADE = {"policy": "cascade", "scan_dwell_ns": 25}


@given(st.integers(0, 999))
def test_rectangles_are_disjoint_and_cover_what_is_wanted(seed):
    rng = np.random.default_rng(seed)
    wanted, allowed = rng.random((14, 17)) < rng.random(), rng.random((14, 17)) < 0.9
    covered = np.zeros(wanted.shape, int)
    for box in cover(wanted, allowed):
        covered[box.slices] += 1
    assert covered.max() <= 1
    assert covered[wanted & allowed].all()
    assert not covered[~allowed].any()


def test_a_blob_gets_one_rectangle_and_a_diagonal_several():
    y, x = np.indices((30, 30))
    everywhere = np.ones((30, 30), bool)
    assert cover(np.hypot(y - 9, x - 9) < 3, everywhere) == [Box(7, 7, 12, 12)]
    assert sum(box.area for box in cover(np.abs(y - x) < 2, everywhere)) < 200


def one_slice(counts, fusion, before=None):
    """A structure, and a decoy that only the first classifier falls for."""
    cascade = {"classifiers": "unused", "counts": counts, "cell_nm": 40}
    frame = {"tile_width_px": 200, "tile_height_px": 200, "pixel_nm": 4, "padding_nm": 0}
    values = CASCADE | frame | {"fusion": fusion, "cascade": cascade}
    imaging = build_config({"imaging": values}, "test").imaging
    true = np.zeros((200, 200), np.float32)
    true[20:60, 20:70] = 1
    fooled = true.copy()
    fooled[100:120, 100:150] = 0.3
    classifiers = {count: lambda _: true for count in counts} | {counts[0]: lambda _: fooled}
    scanner = FieldScanner(np.full_like(true, 128), np.random.default_rng(0), Noise(), Overheads())
    scans = TileScans(first_scan(scanner, imaging), imaging.first_dwell_ns, fusion == "substitute")
    carry = Carry(Polarity.given("dark"))
    rescan_tile(
        scanner,
        CascadePolicy(classifiers, imaging),
        scans,
        imaging,
        carry,
        1,
        before and TileBefore(scans.scan, scans.fuse().dwell_ns, before),
    )
    return scans, round(scanner.ledger.beam_seconds / 25e-9), carry.memory


@pytest.mark.parametrize(
    ("fusion", "pixel_scans"),
    [
        ("weighted", 2 * 40_000 + 4 * 3000 + 38 * 2000),
        ("substitute", 2 * 40_000 + 6 * 3000 + 44 * 2000),
    ],
)
def test_a_cascade_spends_what_its_rectangles_add_up_to(fusion, pixel_scans):
    scans, spent, _ = one_slice([2, 6, 44], fusion)
    fused = scans.fuse()
    assert spent == pixel_scans
    assert [fused.dwell_ns[at, at] / 25 for at in (30, 110, 180)] == [44, 6, 2]
    assert to_grey_levels(fused.image[20:60, 20:70]).std() == pytest.approx(80 / 44**0.5, rel=0.05)


def test_the_targets_of_one_slice_go_straight_to_full_count_in_the_next():
    _, spent, notes = one_slice([1, 6, 44], "weighted")
    scans, spent_again, _ = one_slice([1, 6, 44], "weighted", notes)
    assert [(r.dwell_ns / 25, r.mask.sum()) for r in scans.rescans] == [(43, 2000), (5, 1000)]
    assert spent_again == spent


@pytest.fixture(scope="module")
def trained(tissue, tmp_path_factory):
    """A cascade for the phantom's active zones, barely trained."""
    folder = tmp_path_factory.mktemp("cascade")
    for number, box in enumerate(Box(0, 0, 320, 640).blocks(320)):
        write_image(
            folder / "images" / f"{number}.png",
            tissue.image[box.slices].clip(0, 255).astype(np.uint8),
        )
        write_image(
            folder / "masks" / f"{number}.png", (tissue.image[box.slices] < 60) * np.uint8(255)
        )
    arguments = ["train-cascade", folder / "images", "--labels", folder / "masks", "--pixel-nm", 6]
    arguments += ["--counts", 1, 4, 20, "--steps", 60, "--out", folder / "out"]
    assert main(list(map(str, arguments))) == 0
    return folder / "out"


@pytest.mark.parametrize("driver", ["simulator", "autoscript"])
def test_a_trained_cascade_runs_on_either_microscope(
    trained, small_project, smartem, tmp_path, driver
):
    from autoscript_sdb_microscope_client import hardware

    imaging = yaml.safe_load((trained / "cascade.yaml").read_text())["imaging"]
    imaging["cascade"] |= {"counts": [4, 20], "threshold": 0.5}
    (tmp_path / "block.csv").write_text("x_mm,y_mm\n1,1\n")
    connection = {"allow_hardware": True, "host": "127.0.0.1"} if driver == "autoscript" else {}
    project = small_project(
        imaging=imaging | {"tile_width_px": 512, "tile_height_px": 442},
        wafer={"grid": "1x1", "sroi": str(tmp_path / "block.csv"), "block_face": True},
        microscope={"driver": driver, **connection},
    )
    hardware.current = hardware.Instrument(project)
    assert (
        json.loads(smartem("plan", project.root, "--json"))["uniform"]["effective_dwell_ns"] == 500
    )
    if driver == "autoscript":
        with pytest.raises(SmartEMError, match="one slice at a time"):
            acquire(project)
        acquire(Project.open(project.root, {"wafer": {"sections": 1}}))
    acquire(project)
    paths = sorted(project.raw.glob("*/*.tif"))
    for path in paths:
        dwell_ns, record = read_tile(path).fuse().dwell_ns, read_tile_record(path)
        assert np.unique(dwell_ns).tolist() == [100, 500]
        assert record.beam_seconds == pytest.approx(dwell_ns.sum() * 1e-9, rel=1e-4)
        assert not record.flags
    targets = read_tile_record(paths[0]).carry["memory"]["targets"]
    assert all(read_tile(paths[1]).rescans[0].mask[top * 7, left * 7] for top, left, *_ in targets)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cascade": {"counts": [1, 6, 6, 44]}}, "counts that rise"),
        ({"cascade": {"counts": [44]}}, "two or more"),
        ({"cascade": {"classifiers": None}}, "needs cascade.classifiers"),
        ({"cascade": {"counts": [1, 6, 20]}}, r"count_6.safetensors: is missing"),
        ({"rounds": 2}, "rounds has no effect on a cascade"),
        ({"policy": "gain"}, "go with policy: cascade"),
        ({"scan_dwell_ns": 500}, "over faults.max_dose_ns"),
    ],
)
def test_a_bad_cascade_is_refused_before_any_scan(
    trained, small_project, tmp_path, changes, message
):
    folder = shutil.copytree(trained, tmp_path / "classifiers")
    cascade = {"classifiers": str(folder), "counts": [1, 4, 20]} | changes.get("cascade", {})
    with pytest.raises(SmartEMError, match=message):
        small_project(imaging=CASCADE | changes | {"cascade": cascade})


def test_rectangles_are_merged_where_a_grab_costs_more_than_the_cells_between():
    wanted, allowed = np.zeros((100, 100), bool), np.ones((100, 100), bool)
    wanted[2:6, 2:6] = wanted[2:6, 12:16] = wanted[90:95, 90:95] = True
    assert [len(cover(wanted, allowed, grab_cells)) for grab_cells in (0, 20, 30, 9000)] == [
        3,
        3,
        2,
        1,
    ]
    assert cover(wanted, allowed, 30) == [Box(2, 2, 6, 16), Box(90, 90, 95, 95)]
