import json

import numpy as np
import pandas as pd
import pytest

from benchmarks.common import alignment_of, make_project, table_of
from benchmarks.multiresolution import main_pieces, trace
from smartem_lib import SmartEMError
from smartem_lib.config.imaging import PAPER_SCHEDULE
from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import resize
from smartem_lib.project.folder import Project
from smartem_lib.project.plan import Plan
from smartem_lib.runs.scope import Scope
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.store.pictures import write_image
from smartem_lib.store.volume import Volume
from smartem_lib.viewer.state import viewer_state
from tests.conftest import run_workflow

LIGHT = {
    "homogenize": {"enabled": False},
    "synapses": {"enabled": False},
    "export": {"precomputed": [], "shapes": 5},
}
FRAMES = {
    "wafer": {"sections": 7, "grid": "1x1", "overlap": 0.2},
    "imaging": {"tile_width_px": 320, "tile_height_px": 320, "pixel_nm": 6, **PAPER_SCHEDULE},
}


def with_regions(*regions):
    overview = {"overview_pixel_nm": 30, "overview_tile_px": [176, 128]}
    listed = [{"size_um": [1.9, 1.9], **region} for region in regions]
    return {"multiresolution": {"regions": listed, **overview}}


@pytest.fixture(scope="module")
def multi(tmp_path_factory):
    """Region a ends, and b begins at almost its place. Region c moves, and is scanned uniformly."""
    regions = with_regions(
        {"name": "a", "centre_um": [-1.3, 0], "last": 1},
        {"name": "b", "centre_um": [-1.2, 0.2], "first": 6},
        {
            "name": "c",
            "centre_um": [1.3, -0.4],
            "last": 1,
            "drift_um": [0, 0.3],
            "uniform_dwell_ns": 300,
        },
    )
    bad = {"align": {"bad_sections": ["s0001+overview"]}}
    project = make_project(
        tmp_path_factory.mktemp("multi") / "project", FRAMES, LIGHT, regions, bad
    )
    run_workflow(project.root, "--cores", "2")
    return project


def test_regions_find_their_place_even_without_their_own_overview(multi):
    summary = json.loads((multi.results / "summary.json").read_text())
    assert (summary["sections"], summary["tiles"], summary["unmatched_regions"]) == (7, 12, 0)
    assert summary["region_error_overview_px"] < 0.3
    assert summary["worst_region_error_overview_px"] < 1
    regions = pd.read_csv(multi.results / "qc" / "regions.csv").set_index("section")
    assert regions.overview["s0001+c"] == "s0000+overview"
    assert np.unique(Volume(multi.volume_path("dwell")).read(1)).tolist() == [0, 75, 300, 875]
    alignment = pd.read_csv(multi.results / "qc" / "alignment.csv")
    assert [name[4:5] for name in alignment.partner.fillna("")] == ["2", "3", "4", "", "4", "5"]
    assert alignment.loc[3, ["rotation_deg", "deformation_px"]].abs().max() < 1e-3


def test_all_stacks_open_in_one_view_and_one_frame(multi):
    layers = viewer_state(multi.results, "http://127.0.0.1:1", multi.config.imaging, [])["layers"]
    assert [layer["name"] for layer in layers if layer.get("visible", True)] == [
        "overview",
        "fused",
        "neurons",
        "marks",
    ]
    overview, fine = (Volume(multi.volume_path(name)).read(0) for name in ("overview", "fused"))
    coarse, imaged = resize(fine, overview.shape), resize((fine > 0) * 1.0, overview.shape) > 0.99
    assert np.corrcoef(coarse[imaged], overview[imaged])[0, 1] > 0.8
    about = json.loads((multi.volume_path("overview") / "zarr.json").read_text())["attributes"][
        "ome"
    ]
    transforms = about["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    assert transforms[1]["translation"] == [0, 12, 12]


def test_skeletons_from_the_overview_make_one_neuron_of_its_pieces(multi):
    before = main_pieces(multi, first_lower=6, min_voxels=2500)
    trace(multi, before.index)
    settings = "proofreading={skeletons: traced, min_nodes: 1}"
    run_workflow(multi.root, "--until", "neuron_table", "--config", settings)
    after = main_pieces(multi, first_lower=6, min_voxels=2500)
    names = table_of(multi, "neurons").set_index("neuron")["name"]
    # Near a region's rim, a neuron's skeleton may run just outside it.
    nodes = pd.read_csv(multi.results / "qc" / "skeletons.csv").groupby("name").nodes.sum()
    after = after[nodes[after.index].to_numpy() == 2]
    assert len(after) >= 10
    assert (before[False] != before[True]).all()
    assert (after[False] == after[True]).all()
    assert names[after[True]].tolist() == list(map(str, after.index))


def test_the_planner_gives_the_papers_time_gain(small_project, smartem):
    project = small_project(
        wafer={"sections": 10, "grid": "2x3", "overlap": 0.15},
        imaging={"tile_width_px": 2000, "tile_height_px": 1000, "pixel_nm": 10},
        multiresolution={
            "overview_pixel_nm": 40,
            "regions": [{"name": "eb", "centre_um": [5, 0], "size_um": [37, 18.5], "first": 4}],
        },
    )
    plan = json.loads(smartem("plan", project.root, "--json"))
    overview_px, region_px = 3 * 2 * 10 * 2e6, 2 * 2 * 6 * 2e6
    width_nm, height_nm = 40 * (3 * 2000 - 2000 * 0.15 * 2), 40 * (2 * 1000 - 1000 * 0.15 * 1)
    all_fine_s = 10 * width_nm * height_nm / 10**2 * 1e-6
    assert plan["multiresolution"] == pytest.approx(
        {
            "all_fine_beam_seconds": all_fine_s,
            "time_gain": all_fine_s / ((overview_px + region_px) * 1e-6),
            "combined_gain": all_fine_s / (overview_px * 1e-6 + region_px * 155e-9),
        }
    )
    assert "Regions save 9.51x, and with their rescans 12.54x" in smartem("plan", project.root)


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ([{"name": "b", "centre_um": [0.5, 0]}], "'a' and 'b' overlap on s0000"),
        ([{"name": "b", "centre_um": [1, 0], "drift_um": [-0.1, 0]}], "overlap on s0001"),
        ([{"name": "b", "centre_um": [1.8, 0]}], "'b' reaches beyond the overview of s0000"),
        (
            [{"name": "b", "centre_um": [1, 0], "drift_um": [0, 0.4]}],
            "beyond the overview of s0003",
        ),
        ([{"name": "A", "centre_um": [1.5, 0]}], "two entries named"),
        ([{"name": "b", "centre_um": [1.5, 0], "first": 7}], "starts at section 7"),
        ([{"name": "../b", "centre_um": [1.5, 0]}], "letters, digits"),
    ],
)
def test_bad_regions_are_refused_before_any_scan(tmp_path, regions, message):
    with pytest.raises(SmartEMError, match=message):
        make_project(tmp_path, FRAMES, with_regions({"name": "a", "centre_um": [-1, 0]}, *regions))


def test_a_maps_project_of_mixed_resolutions_is_registered_alike(smartem, tmp_path):
    """Its regions have no known place, differ in pixel size, and one overview is missing."""

    places = {
        "over view": (Box(0, 0, 750, 900), 30),
        "PB": (Box(60, 90, 380, 410), 6),
        "EB": (Box(400, 500, 720, 820), 12),
    }
    for z in range(3):
        image = Phantom(3, 30).image(z, places["over view"][0]).clip(0, 255).astype(np.uint8)
        for name, (box, nm) in places.items():
            if (name, z) != ("over view", 1):
                tile = np.rot90(
                    resize(image[box.slices], tuple(np.array(box.shape) * 6 // nm)), name == "EB"
                )
                write_image(
                    tmp_path / "maps" / name / f"Tile_001-001-000000_0-000.s{z + 7:04d}_e00.tif",
                    tile,
                )
                (tmp_path / "maps" / name / "set.info").write_text(f"Pixel size: {nm} nm")
    smartem("import", tmp_path / "maps", tmp_path / "project", "--section-nm", 30)
    project = Project.open(tmp_path / "project")
    plan = Scope(Plan(project))
    assert (project.config.imaging.pixel_nm, plan.planes()) == (6, [0, 1, 2])
    run_workflow(project.root, "results/qc/regions.csv")
    for name in plan.usable():
        box, nm = places[name.partition("+")[2]]
        middle = alignment_of(project, name).inverse(np.full(2, (320 * 6 / nm - 1) / 2))
        assert middle == pytest.approx(box.centre, abs=6)
