import json
import math

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from smartem_lib import SmartEMError
from smartem_lib.config.acquisition import Wafer
from smartem_lib.config.imaging import Imaging
from smartem_lib.config.read import build_config
from smartem_lib.core.geometry import StagePosition
from smartem_lib.readers.srois.read import read_srois
from smartem_lib.readers.srois.sroi import Sroi
from smartem_lib.wafer.grid import lay_out

CLEAN = "name,x_mm,y_mm,rotation_deg,rows,columns\nété 1,1.5,-2.125,90,2,3\nb,3,4,0,1,1\n"


def read(tmp_path, text, encoding="utf-8", name="wafer.csv"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return read_srois(tmp_path / name)


def test_a_clean_table(tmp_path):
    first, _ = read(tmp_path, CLEAN)
    assert (first.name, first.grid) == ("été 1", (2, 3))
    assert (*first.position[:2], first.scan_rotation_rad) == pytest.approx(
        (1.5e-3, -2.125e-3, math.pi / 2)
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t").rstrip(),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=,\nWafer 7, cut in May\n\n" + CLEAN.replace("\nb", "\n,,,,,\n# a note\nb"),
        CLEAN.replace("name,x_mm,y_mm,rotation_deg", "Section, Stage X (mm) ,Y [MM],Rotation (°)"),
        CLEAN.replace("1.5", '"1,5"').replace("-2.125", '"-2,125"').replace("\n", ",\n"),
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == read(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n", "line 1: the unit of column 'x' is not clear"),
        ("x_mm,y_mm,rotation\n1,2,3\n", "rotation_deg"),
        ("x_um;y_um\n1,250;2\n", "could be 1.25 or 1250"),
        ("x_mm,y_mm\n1,two\n", "line 2: 'two' in column 'y_mm' is not a number"),
        ("x_mm,y_mm\n1,1e999\n", "not a number"),
        ("x_mm,y_mm\n1,5,2,5\n", "line 2: has more cells"),
        ("x_mm,y_mm\n1,\n", "give both x and y"),
        ("x_m,y_m\n12,3\n", "beyond any stage"),
        (
            "name,x_mm,y_mm\na,1,2\nA,3,4\n",
            "line 3: S-ROI 'A' is a duplicate, with the same name as line 2",
        ),
        ("name,x_mm,y_mm\na,1,2\nb,1,2\n", "same position"),
        ("name,x_mm,y_mm\n../up,1,2\n", "cannot name a section"),
        ("x_mm,y_mm,rows,columns\n1,2,2.5,3\n", "whole numbers"),
        ("x_mm,y_mm,grid,width_um,height_um\n1,2,3x3,5,5\n", "only one of"),
        ("name,x_mm,y_mm\na,1,2\nb,3,4\nTotal,4,6\n", "line 4: 'Total' looks like a summary"),
        ("x_mm,y_mm\n", "lists 0 S-ROIs"),
        ("", "no header row"),
        ("PK\3\4\0\0\0binary spreadsheet", "not a text file"),
    ],
)
def test_bad_tables_name_the_cause(tmp_path, text, message):
    with pytest.raises(SmartEMError, match=message):
        read(tmp_path, text)


@given(st.text('xy_m0123456789,;.\t\n"-e ', max_size=60))
def test_any_table_is_read_or_refused_cleanly(tmp_path_factory, rows):
    try:
        srois = read(tmp_path_factory.getbasetemp(), "x_mm,y_mm\n" + rows)
    except SmartEMError as error:
        assert "wafer.csv" in str(error)
    else:
        assert np.isfinite([sroi.position[:2] for sroi in srois]).all()


def matlab_target(number):
    stage = {
        "xpos_m": 0.01 * number,
        "ypos_m": 0.02,
        "zpos_m": 0.004,
        "rpos_rad": 2.0,
        "tpos_rad": 0.0,
    }
    imaging = {"brightness": 45.0, "contrast": 51.0, "focus": 0.0064, "stigx": 0.6, "stigy": -0.2}
    return {"scanrot": -1.7, "tempstagecoords": stage, "imaging": imaging}


def save_v73(path, targets):
    with h5py.File(path, "w", userblock_size=512) as file:
        for field in targets[0]:
            references = file.create_dataset(f"target/{field}", (1, len(targets)), h5py.ref_dtype)
            for index, target in enumerate(targets):
                name, value = f"#refs#/{field}{index}", target[field]
                leaves = (
                    {f"{name}/{k}": v for k, v in value.items()}
                    if isinstance(value, dict)
                    else {name: value}
                )
                for leaf, number in leaves.items():
                    file[leaf] = [[number]]
                references[0, index] = file[name].ref


@pytest.mark.parametrize("count", [1, 3])
def test_json_and_both_matlab_formats_agree(tmp_path, count):
    targets = [matlab_target(number) for number in range(count)]
    lists = {
        "coordinates": [list(target["tempstagecoords"].values()) for target in targets],
        **{
            k: [v] * count
            for k, v in {
                "scan_rotations": -1.7,
                "focus_val": 0.0064,
                "stigmations": [0.6, -0.2],
            }.items()
        },
        "contrasts": [51.0] * count,
        "brightness": [45.0] * count,
    }
    expected = read(tmp_path, json.dumps(lists), name="targets.json")
    assert (expected[0].contrast, expected[0].stigmator, expected[0].is_first_tile) == (
        0.51,
        (0.6, -0.2),
        True,
    )
    struct = np.array(
        [[tuple(t.values())] for t in targets], [(name, object) for name in targets[0]]
    )
    savemat(tmp_path / "old.mat", {"target": struct, "nroftargets": count})
    save_v73(tmp_path / "new.mat", targets)
    assert read_srois(tmp_path / "old.mat") == read_srois(tmp_path / "new.mat") == expected


def test_the_real_target_lists(shared, warnings_log):
    assert len(read_srois(shared / "smartem-examples" / "default_imaging_params.json")) == 94
    (lone,) = read_srois(shared / "smartem-examples" / "default_imaging_params_single.json")
    assert lone.stigmator == pytest.approx((0.624, 0.476), abs=1e-3)
    assert "'stigmations' is a column" in warnings_log.text


def test_tiles_follow_the_reference_formula_in_serpentine_order():
    sroi = Sroi(
        "a", StagePosition(0.01, 0.02), is_first_tile=True, scan_rotation_rad=0.7, grid=(2, 3)
    )
    tiles = lay_out(0, sroi, Wafer(overlap=0.25), Imaging()).tiles
    assert [(tile.row, tile.column) for tile in tiles] == [
        (0, 0),
        (0, 1),
        (0, 2),
        (1, 2),
        (1, 1),
        (1, 0),
    ]
    u, v, cos, sin = 2 * 0.75 * 2048 * 4e-9, 0.75 * 1768 * 4e-9, math.cos(0.7), math.sin(0.7)
    assert tiles[3].position[:2] == pytest.approx(
        (0.01 + u * cos + v * sin, 0.02 + u * sin - v * cos), abs=1e-12
    )


@given(st.floats(-7, 7), st.floats(0.8, 1.3), st.floats(-0.2, 0.2))
def test_positions_round_trip_on_a_scaled_and_skewed_stage(angle, scale, skew):
    config = build_config({"wafer": {"stage_calibration": [[scale, skew], [0, 1]]}}, "test")
    sroi = Sroi("a", StagePosition(0.01, -0.02), scan_rotation_rad=angle)
    section = lay_out(0, sroi, config.wafer, config.imaging)
    plain = lay_out(0, sroi, Wafer(), Imaging())
    assert section.tiles[4].position[:2] == pytest.approx((0.01, -0.02))
    for tile, unskewed in zip(section.tiles, plain.tiles, strict=True):
        assert section.section_point(tile.position) == pytest.approx(tile.box.centre, abs=1e-4)
        x, y = np.subtract(unskewed.position[:2], (0.01, -0.02))
        assert tile.position.x_m - 0.01 == pytest.approx(scale * x + skew * y, abs=1e-12)


def test_extents_and_outlines_are_covered_without_spare_tiles(tmp_path):
    table = "name,x_um,y_um,width_um,height_um,outline_um\n"
    table += "box,900,0,20,7,\nwedge,,,,,0 0; 40 0; 0 -40\n"
    box, wedge = (lay_out(0, sroi, Wafer(), Imaging()) for sroi in read(tmp_path, table))
    assert box.wanted.shape == (1, 3)
    assert wedge.wanted.shape == (7, 6)
    assert not wedge.wanted[-1, -1]
    for x, y in [(0.5, -0.5), (39, -0.5), (0.5, -39), (19, -19)]:
        point = wedge.section_point(StagePosition(x * 1e-6, y * 1e-6))
        assert any((np.abs(point - tile.box.centre) < (884, 1024)).all() for tile in wedge.tiles)
