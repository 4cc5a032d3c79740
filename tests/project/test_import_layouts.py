"""Layouts in which names, headers or logs mislead. Each must come out as the tissue lies."""

import json
import re
import shutil
from contextlib import suppress

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from smartem_lib import SmartEMError, open_project
from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import resize
from smartem_lib.importing import copying
from smartem_lib.importing.survey import ImportOptions, survey
from smartem_lib.readers.layouts.detect import detect
from smartem_lib.readers.layouts.sbemimage_logs import read_entries
from smartem_lib.readers.layouts.source import Hints
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.store.pictures import write_image
from smartem_lib.store.raw import RawStore
from tests.conftest import damaged, digests
from tests.project import test_importing
from tests.project.test_importing import imported

SHAPE = (140, 170)


@pytest.fixture(scope="module")
def sections():
    phantom = Phantom(3, 30)
    return [
        phantom.tissue(8 * z, Box.of((460, 640))).image.clip(1, 255).astype(np.uint8)
        for z in range(3)
    ]


def cut(section, rows=2, columns=3, overlap=0.2):
    step = np.rint(np.multiply(SHAPE, 1 - overlap))
    return {at: section[Box.of(SHAPE).shift(*step * at).slices] for at in np.ndindex(rows, columns)}


def assert_holds(project, sections, planes=None):
    found = imported(project)
    order = sorted({record.index for record, _, _ in found})
    assert order == (planes or list(range(len(sections))))
    for record, tile, image in found:
        assert np.array_equal(image, sections[order.index(record.index)][tile.box.slices])


@given(
    st.tuples(st.integers(1, 3), st.integers(2, 4)),
    st.sampled_from([0.14, 0.25, 0.4]),
    st.sampled_from([None, 0.05, 0.3]),
    st.tuples(*[st.booleans()] * 4),
    st.integers(0, 9),
    st.integers(0, 20),
)
def test_any_numbering_of_a_grid_comes_out_as_the_tiles_lie(
    tmp_path_factory, sections, grid, overlap, stated, ways, origin, missing
):
    folder, true = tmp_path_factory.mktemp("grid"), {}
    up, leftward, transposed, serpentine = ways
    noise = np.random.default_rng(0)
    for number, ((row, column), image) in enumerate(cut(sections[0], *grid, overlap).items()):
        first = grid[0] - 1 - row if up else row
        second = grid[1] - 1 - column if leftward != (serpentine and first % 2) else column
        if number != missing or min(grid) < 3:
            path = folder / "s_{}_{}.png".format(
                *np.add((first, second)[:: -1 if transposed else 1], origin)
            )
            write_image(path, (image + noise.normal(0, 15, SHAPE)).clip(0, 255).astype(np.uint8))
            true[path] = np.rint(np.multiply(SHAPE, 1 - overlap)) * (row, column)
    found = survey(ImportOptions(folder, Hints(pixel_nm=4, overlap=stated), None, {}))
    assert found.doubt is None
    errors = [tile.box.origin - true[tile.page.path] for tile in found.sections["s"]]
    assert np.ptp(errors, axis=0).max() <= 2


def test_tiles_that_fit_no_layout_are_refused_but_can_be_drawn_or_trusted(
    tmp_path, sections, smartem
):
    for number, (at, _) in enumerate(cut(sections[0]).items()):
        write_image(
            tmp_path / "in" / "a_{}_{}.png".format(*at),
            np.roll(cut(sections[number % 3])[at], 50 * number, 0),
        )
    command = "import", tmp_path / "in", tmp_path / "p", "--pixel-nm", 4
    assert "--trust-layout" in smartem(*command, fails=True)
    assert "6 tile(s) of 170 x 140 px" in smartem(*command, "--dry-run", fails=True)
    assert [path.name for path in sorted(tmp_path.iterdir())] == ["in", "p.preview.png"]
    smartem(*command, "--trust-layout")
    assert len(imported(tmp_path / "p")) == 6


def numbered_in_a_serpentine(source, sections):
    for z, section in enumerate(sections):
        for (row, column), image in cut(section).items():
            write_image(
                source / f"cut{z}" / f"tile_{1 + (5 - column if row else column):02d}.png", image
            )
    return "--pixel-nm", 4


def by_pattern_with_channels(source, sections):
    for z, section in enumerate(sections):
        for (row, column), image in cut(section).items():
            write_image(source / f"{column}.{row}.{z}.back.png", image)
            write_image(source / f"{column}.{row}.{z}.side.png", image[::-1])
    return (
        "--pixel-nm",
        4,
        "--pattern",
        "{column}.{row}.{section}.{channel}.png",
        "--channel",
        "back",
    )


def a_stack_for_each_tile(source, sections):
    for row, column in cut(sections[0]):
        write_image(
            source / f"X{column * 136}_Y{row * 112}.tif",
            np.array([cut(s)[row, column] for s in sections]),
        )
    return "--pixel-nm", 4


def detectors_in_a_stacks_names(source, sections):
    for z, section in enumerate(sections):
        write_image(source / f"slice{z}_InLens.png", ~section)
        write_image(source / f"slice{z}_ESB.png", section)
    return "--pixel-nm", 4, "--channel", "esb"


def atlas(source, sections):
    for z, section in enumerate(sections):
        folder = source / (name := f"S_{z + 7:03d}_{900 - z}")
        write_image(folder / f"{name}_overview.tif", section)
        (folder / f"MosaicInfo_{name}.ve-mif").write_text(
            '<?xml version="1.0" encoding="iso-8859-1"?><MosaicInfo>'
            '<PixelSize unit="\u00b5m">0.004</PixelSize><TileInfo><TileWidth>170</TileWidth>'
            "<TileOverlapXum>0.136</TileOverlapXum></TileInfo></MosaicInfo>",
            "latin-1",
        )
        for (row, column), image in cut(section).items():
            write_image(folder / f"Tile_r{row + 1}-c{column + 1}_{name}.tif", image)
    return ()


def maps_sets_of_one_column(source, sections):
    for section, name in zip(sections, ("Tile Set", "Tile Set (2)", "Tile Set (3)"), strict=True):
        (folder := source / name).mkdir(parents=True)
        for (row, _), image in cut(section, 3, 1, 0.3).items():
            for number, (detector, pixels) in enumerate({"TLD": ~image, "ABS": image}.items()):
                header = f"[Scan]\r\nPixelWidth=4e-09\r\n[Detectors]\r\nName={detector}\r\n"
                path = folder / f"Tile_001-00{row + 1}-000000_{number}-000.s0001_e00.tif"
                tifffile.imwrite(path, pixels, extratags=[(34682, "s", 0, header, True)])
    return "--channel", "ABS"


def sbem_run(source, stamp, sizes_nm, grids):
    """`grids` has (name, slice, tiles by place, the grid's centre in nm, its pixel size)."""
    (logs := source / "meta" / "logs").mkdir(parents=True, exist_ok=True)
    session = {"pixel_sizes": sizes_nm, "slice_thickness": 25}
    (logs / f"metadata_{stamp}.txt").write_text(f"SESSION: {session}\n")
    (logs / f"imagelist_ov_{stamp}.txt").write_text("overviews\\gone.tif;0;0;0;0\n")
    lines = []
    for name, number, tiles, centre_nm, size_nm in grids:
        shape = np.array(next(iter(tiles.values())).shape)
        whole = shape * (1 + 0.8 * np.array(max(tiles)))
        for tile, (at, image) in enumerate(tiles.items()):
            write_image(source / (path := f"tiles/x_{name}_t{tile:04d}_s{number:05d}.tif"), image)
            y, x = (shape * (0.8 * np.array(at) + 0.5) - whole) * size_nm + centre_nm
            lines.append(f"{path};{x:.0f};{y:.0f};0;{number}")
    (logs / f"imagelist_{stamp}.txt").write_text("\n".join(lines))


def sbemimage_two_grids_of_unequal_size(source, sections):
    grids = []
    for z, section in enumerate(sections):
        grids.append(("g0000", z, cut(section, 2, 1), np.array([126, 85]) * 4, 4))
        grids.append(("g0001", z, cut(section[:, 136:], 3, 3), np.array([182, 357]) * 4, 4))
    sbem_run(source, "1", [4, 4], grids)
    return ()


def sbemimage_array_with_two_rois(source, sections):
    grids = [
        (f"a{z:04d}_r{roi:04d}", 0, cut(s if roi else ~s), 1e6 * z, 4)
        for z, s in enumerate(sections)
        for roi in (0, 1)
    ]
    sbem_run(source, "1", [4] * 6, grids)
    return "--layout", "sbemimage", "--option", "grid=r0001"


@pytest.mark.parametrize(
    "save",
    [
        numbered_in_a_serpentine,
        by_pattern_with_channels,
        a_stack_for_each_tile,
        detectors_in_a_stacks_names,
        atlas,
        maps_sets_of_one_column,
        sbemimage_two_grids_of_unequal_size,
        sbemimage_array_with_two_rois,
    ],
)
def test_each_layout_holds_the_sections_whole_and_in_order(tmp_path, sections, smartem, save):
    options = save(tmp_path / "in", sections)
    if "--channel" in options:
        assert "has 2 channels" in smartem(
            "import", tmp_path / "in", tmp_path / "p", *options[:-2], fails=True
        )
    smartem("import", tmp_path / "in", tmp_path / "p", *options)
    assert "Pixel size: 4 nm, from" in smartem.warnings
    assert_holds(tmp_path / "p", sections)


def test_a_run_at_another_pixel_size_is_resampled_and_a_lost_slice_keeps_its_place(
    tmp_path, sections, smartem
):
    sbem_run(tmp_path / "in", "1", [4], [("g0000", z, cut(sections[z]), 0, 4) for z in (0, 1)])
    halved = {at: resize(image, (70, 85)) for at, image in cut(sections[2]).items()}
    sbem_run(tmp_path / "in", "2", [8], [("g0000", 3, halved, 0, 8)])
    smartem("import", tmp_path / "in", tmp_path / "p")
    assert "resampled to 4 nm" in smartem.warnings
    found = imported(tmp_path / "p")
    assert {(record.index, record.pixel_nm) for record, _, _ in found} == {(0, 4), (1, 4), (3, 4)}
    for _, tile, image in found[-6:]:
        assert np.corrcoef(image.ravel(), sections[2][tile.box.slices].ravel())[0, 1] > 0.9


def test_a_coarse_grid_around_a_fine_one_is_an_overview(tmp_path, sections, smartem):
    coarse = {(0, 0): resize(sections[0], (115, 160))}
    sbem_run(
        tmp_path / "in",
        "1",
        [16, 4],
        [("g0000", 5, coarse, 0, 16), ("g0001", 5, cut(sections[0]), 0, 4)],
    )
    smartem("import", tmp_path / "in", tmp_path / "p")
    described = RawStore(tmp_path / "p" / "raw").read_acquisition()
    assert (described.overview_nm, [e.region for e in described.sections]) == (
        16,
        ["g0001", "overview"],
    )


def test_feabas_sections_take_the_z_of_their_list(tmp_path, sections, smartem):
    for name, section in zip("cabd", [*sections, ~sections[0]], strict=True):
        write_image(tmp_path / "in" / f"{name}.png", section)
        (coordinates := tmp_path / "in" / "stitch" / "stitch_coord").mkdir(
            parents=True, exist_ok=True
        )
        (coordinates / f"{name}.txt").write_text(
            f"{{ROOT_DIR}}\t../..\n{{RESOLUTION}}\t4\n{name}.png\t0\t0"
        )
    (tmp_path / "in" / "section_order.txt").write_text("14\tb\r\n10\tc\r\n11\ta\r\n", "utf-8-sig")
    smartem("import", coordinates, tmp_path / "p")
    assert "are left out: d" in smartem.warnings
    assert_holds(tmp_path / "p", sections, [0, 1, 4])
    smartem("import", coordinates, tmp_path / "q", "--consecutive")
    assert_holds(tmp_path / "q", sections)


@given(st.data(), st.sampled_from(["sbemimage", "feabas", "atlas"]))
def test_a_damaged_list_gives_a_message_and_never_a_traceback(
    tmp_path_factory, sections, data, kind
):
    source = tmp_path_factory.mktemp("lists")
    if kind == "atlas":
        atlas(source, sections[:1])
    else:
        getattr(test_importing, kind)(source, cut(sections[0]))
        (source / "section_order.txt").write_text("7\tsection_00001\n")
    lists = sorted(path for path in source.rglob("*") if path.suffix in (".txt", ".ve-mif"))
    path = data.draw(st.sampled_from(lists))
    path.write_bytes(data.draw(damaged(path.read_bytes())))
    with suppress(SmartEMError):
        assert detect(source, Hints(), kind, {})[1].readings


def test_an_import_resumes_and_workers_change_nothing(tmp_path, sections, smartem, monkeypatch):
    options = a_stack_for_each_tile(tmp_path / "in", sections)
    smartem("import", tmp_path / "in", tmp_path / "whole", *options)
    shutil.copytree(tmp_path / "whole" / "raw", raw := tmp_path / "p" / "raw")
    last = max(path for path in raw.iterdir() if path.is_dir())
    kept, *lost = sorted(last.iterdir())
    stamp = kept.stat().st_mtime_ns
    for path in lost:
        path.unlink()
    monkeypatch.setattr(copying, "_LEAST_PARALLEL_PX", 0)
    smartem("import", tmp_path / "in", tmp_path / "p", *options, "--cores", 2)
    assert (digests(raw), kept.stat().st_mtime_ns) == (digests(tmp_path / "whole" / "raw"), stamp)


def test_linked_tiles_are_read_in_place_and_a_change_or_a_move_is_named(
    tmp_path, sections, smartem
):
    source, project = tmp_path / "in", tmp_path / "p"
    write_image(source / "stack.tif", np.array(sections))
    smartem("import", source / "stack.tif", project, "--pixel-nm", 4, "--link")
    assert sum(path.stat().st_size for path in (project / "raw").rglob("*.tif")) < 5000
    source = source.rename(tmp_path / "elsewhere")
    assert "stack.tif: is missing" in smartem("verify", project, fails=True)
    (project / "raw" / "source.json").write_text(
        json.dumps({"format_version": 1, "folder": str(source)})
    )
    assert np.array_equal(open_project(project).tile("stack_0002", "r000_c000").image, sections[2])
    write_image(source / "stack.tif", np.array(sections[::-1]))
    assert "stack.tif has changed" in smartem("verify", project, fails=True)


def test_atlas_gives_an_overlap_for_each_axis(tmp_path, sections):
    atlas(tmp_path, sections[:1])
    (info,) = tmp_path.rglob("*.ve-mif")
    height = detect(tmp_path, Hints(), "atlas", {})[1].readings[""]["S_007"][0].box.shape[0]
    along_y = f"<TileHeight>{height}</TileHeight><TileOverlapYum>0.04</TileOverlapYum></TileInfo>"
    info.write_text(info.read_text("latin-1").replace("</TileInfo>", along_y), "latin-1")
    tiles = detect(tmp_path, Hints(), "atlas", {})[1].readings[""]["S_007"]
    assert {tile.name: tuple(tile.box.origin) for tile in tiles}["r001_c001"] == (height - 10, 136)


def test_sbemimage_logs_may_hold_numpys_numbers(tmp_path, sections):
    test_importing.sbemimage(tmp_path, cut(sections[0]))
    plain = read_entries(tmp_path)
    for log in tmp_path.rglob("metadata_*.txt"):
        text = re.sub(r"(?<=\[)([\d.]+)", r"np.float64(\1)", log.read_text())
        assert "np.float64" in text
        log.write_text(text.replace("{", "{'active': np.True_, 'size': array([1, 2]), "))
    assert read_entries(tmp_path) == plain
