import numpy as np
import pandas as pd
import pytest

from smartem_lib import open_project
from smartem_lib.core.resample import interpolate


@pytest.fixture
def mapped(finished, tmp_path, smartem):
    def call(points, source, target, fails=False):
        points.to_csv(tmp_path / "in.csv", index=False)
        (tmp_path / "out.csv").unlink(missing_ok=True)
        frames = "--from", source, "--to", target, "--out", tmp_path / "out.csv"
        said = smartem("transform", finished.root, tmp_path / "in.csv", *frames, fails=fails)
        return said if fails else pd.read_csv(tmp_path / "out.csv")

    return call


def voxels(count):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.integers([60, 60, 0], [400, 400, 4], (count, 3)), columns=list("xyz"))


@pytest.mark.parametrize("frame", ["stage", "tile", "section"])
def test_points_come_back_in_their_order(mapped, frame):
    back = mapped(mapped(voxels(50), "volume", frame), frame, "volume")
    # Two tiles of one overlap put a point of the stage a stage error apart.
    assert np.median(np.abs(back - voxels(50))) < 0.01
    assert np.abs(back - voxels(50)).max().max() < (20 if frame == "stage" else 0.05)


def test_a_voxel_and_its_place_in_a_tile_show_the_same_tissue(finished, mapped):
    project, points = open_project(finished.root), voxels(400)
    shown = project.volume("fused")[:][points.z, points.y, points.x]
    for (section, tile), rows in mapped(points, "volume", "tile").groupby(["section", "tile"]):
        places = rows[["y", "x"]].to_numpy(np.float32)[None]
        scanned = interpolate(project.tile(section, tile).image, places)[0]
        assert np.corrcoef(scanned, shown[rows.index])[0, 1] > 0.7


def test_a_tiles_centre_is_where_the_stage_went(finished, mapped):
    tile = finished.mosaics()[2].tiles[3]
    point = pd.DataFrame({"section": ["s0002"], "tile": tile.name, "x": 127.5, "y": 127.5})
    found = mapped(point, "tile", "stage")[["x_mm", "y_mm"]].to_numpy()[0]
    assert found == pytest.approx(np.multiply(tile.position[:2], 1000), abs=1e-8)


def test_an_unknown_place_is_named_with_its_line(mapped):
    point = pd.DataFrame({"section": ["s0000", "s9"], "x": 1, "y": 2})
    assert "line 3: there is no section 's9'" in mapped(point, "section", "tile", fails=True)
    assert "line 2: no section lies at z = 9" in mapped(
        voxels(1).assign(z=9), "volume", "tile", True
    )
