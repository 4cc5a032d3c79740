import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smartem_lib import SmartEMError
from smartem_lib.project.folder import Project
from smartem_lib.readers.srois.read import read_srois
from tests.conftest import damaged

LANDMARKS = np.array([[0, 0], [9000, 300], [500, 7000], [8000, 8000]])
SQUARE = np.array([[0, 0], [4, 0], [4, 3], [0, 3]])
ORDER = [2, 0, 1]


def on_stage_um(points):
    """Mirrored and turned, as a picture of a wafer is."""
    return points @ (2 * np.array([[0.8, 0.6], [0.6, -0.8]])) + [-7000, 1500]


def outline(section, roi=0):
    return np.add(SQUARE, [1000 + 400 * section + 20 * roi, 2000])


def write_magc(path, plural=""):
    def listed(points):
        return ",".join(map(str, np.ravel(points)))

    groups = {"sections": "number = 3"}
    for n in range(3):
        groups[f"section{plural}.{n:04d}"] = f"polygon = {listed(outline(n) * 1.5)}\nangle = 90"
        for roi in [""] if plural else [".00", ".01"]:
            groups[f"roi{plural}.{n:04d}{roi}"] = f"polygon = {listed(outline(n, roi == '.01'))}"
    groups |= {
        f"landmark{plural}.{n:04d}": f"location = {listed(at)}" for n, at in enumerate(LANDMARKS)
    }
    key = "serialorder" if plural else "serial_order"
    groups[key] = f"{key} = {listed(ORDER)}"
    path.write_text("\n\n".join(f"[{name}]\n{body}" for name, body in groups.items()))
    return path


def write_mass(path, order=ORDER):
    sections = {n: {"sample": {"polygon": outline(n).tolist()}} for n in range(3)}
    landmarks = {
        n: {"source": {"location": at.tolist()}, "target": {"location": on_stage_um(at).tolist()}}
        for n, at in enumerate(LANDMARKS)
    }
    path.write_text(
        json.dumps({"sections": sections, "landmarks": landmarks, "serial_order": order})
    )
    return path


def write_landmarks(path, shift_um=0, ids=(0, 1, 2, 3)):
    rows = (
        f"{n};{x / 1e3:.5f};{y / 1e3:.5f}"
        for n, (x, y) in zip(ids, on_stage_um(LANDMARKS) + shift_um, strict=False)
    )
    path.write_text(
        "Landmark;Stage X [mm];Stage Y [mm]\n" + "\n".join(rows).replace(".", ","), "utf-16"
    )
    return path


def test_every_form_puts_the_sections_on_the_stage_in_cutting_order(tmp_path):
    table = write_landmarks(tmp_path / "landmarks.csv")
    for srois in (
        read_srois(write_magc(tmp_path / "a.magc"), table),
        read_srois(write_magc(tmp_path / "b.magc", plural="s"), table),
        read_srois(write_mass(tmp_path / "c.mass.json")),
    ):
        assert [sroi.name for sroi in srois] == ["s0002", "s0000", "s0001"]
        for sroi, number in zip(srois, ORDER, strict=True):
            assert np.allclose(
                np.array(sroi.outline_m) * 1e6, on_stage_um(outline(number)), atol=0.02
            )
            assert sroi.scan_rotation_rad == pytest.approx(np.arctan2(0.6, 0.8), abs=1e-4)


def test_init_shows_the_residual_and_keeps_both_files(tmp_path, smartem):
    files = (
        write_mass(tmp_path / "w.mass.json", "[]"),
        write_landmarks(tmp_path / "l.csv", [[8, 0], [0, 0], [0, 0], [0, 0]]),
    )
    smartem("init", tmp_path / "p", "--sroi", files[0], "--landmarks", files[1])
    assert "residual of at most 2.2 um" in smartem.warnings
    assert "no cutting order" in smartem.warnings
    for file in files:
        file.unlink()
    assert [mosaic.name for mosaic in Project.open(tmp_path / "p").mosaics()] == [
        "s0000",
        "s0001",
        "s0002",
    ]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"shift_um": [[300, 0], [0, 0], [0, 0], [0, 0]]}, "too poor"),
        ({"ids": (1, 0, 2)}, "too poor"),
        ({"ids": (0, 1)}, "three or more"),
        ({"ids": (1, 2, 3, 4)}, "no landmark 4"),
    ],
)
def test_a_poor_fit_is_refused(tmp_path, table, message):
    with pytest.raises(SmartEMError, match=rf"l\.csv.*{message}"):
        read_srois(write_magc(tmp_path / "w.magc"), write_landmarks(tmp_path / "l.csv", **table))


@given(st.data(), st.sampled_from(["w.magc", "w.mass.json", "l.csv"]))
def test_damage_gives_a_message_and_never_a_traceback(tmp_path_factory, data, name):
    folder = tmp_path_factory.mktemp("damage")
    wafer_map = (
        write_mass(folder / name) if name.endswith("json") else write_magc(folder / "w.magc")
    )
    table = write_landmarks(folder / "l.csv")
    (folder / name).write_bytes(data.draw(damaged((folder / name).read_bytes())))
    with suppress(SmartEMError):
        assert all(np.isfinite(sroi.outline_m).all() for sroi in read_srois(wafer_map, table))
