import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from smartem_lib.wafer.grid import _tiles_touching


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        ("name,x_um,y_um\na,0,0\nb,5,0\nc,900,0\n", "'a' and 'b' overlap by 78%"),
        ("name,x_mm,y_mm,rotation_rad\na,0,0,90\n", "scan rotation of 90 radians"),
        ("name,x_mm,y_mm,tilt_rad\na,0,0,5\n", "tilt of 5 radians"),
        ("name,x_mm,y_mm,rotation_deg\na,0,0,270\nb,1,0,-360\n", None),
        ("name,x_um,y_um,stage_rotation_deg\na,0,0,0\nb,5,0,90\n", None),
    ],
)
def test_the_plan_warns_of_likely_slips(tmp_path, smartem, table, warning):
    (tmp_path / "list.csv").write_text(table)
    smartem("init", tmp_path / "wafer", "--sroi", tmp_path / "list.csv")
    smartem("plan", tmp_path / "wafer")
    assert warning in smartem.warnings if warning else not smartem.warnings


def test_a_vast_wafer_is_refused(tmp_path, smartem):
    rows = [f"s{n},{n} 0; {n + 7.2} 0; {n + 7.2} 6.3; {n} 6.3" for n in range(94)]
    (tmp_path / "list.csv").write_text("\n".join(["name,outline_mm", *rows]))
    error = smartem("init", tmp_path / "wafer", "--sroi", tmp_path / "list.csv", fails=True)
    assert "over the limit of 10,000,000 in all" in error
    assert not (tmp_path / "wafer").exists()


@given(st.integers(0, 10**6))
def test_rows_of_tiles_touch_an_outline_where_single_tiles_do(seed):
    rng = np.random.default_rng(seed)
    angles, radii = np.sort(rng.uniform(0, 2 * np.pi, 9)), rng.uniform(50, 500, (9, 1))
    outline = 500 + radii * np.column_stack([np.sin(angles), np.cos(angles)])
    top, left = np.indices((11, 12)) * np.array([90, 80])[:, None, None] - 0.5
    polygon = shapely.Polygon(outline)
    expected = shapely.intersects(polygon, shapely.box(top, left, top + 100, left + 95))
    assert np.array_equal(
        _tiles_touching(outline, (11, 12), (90, 80), (100, 95)), expected & polygon.is_valid
    )
