import json

import numpy as np
import pytest
import tifffile
from PIL import Image

from smartem_lib.core.geometry import Box
from smartem_lib.importing import copying
from smartem_lib.project.folder import Project
from smartem_lib.store.pictures import write_image
from smartem_lib.store.raw import RawStore
from smartem_lib.store.tile_file import read_tile
from tests.conftest import digests

BOXES = {
    (row, column): Box.of((200, 240), row * 160, column * 192)
    for row in range(2)
    for column in range(3)
}


@pytest.fixture
def tiles(tissue):
    return {index: tissue.image[box.slices].astype(np.uint8) for index, box in BOXES.items()}


def named_grid(source, tiles):
    for (row, column), image in tiles.items():
        write_image(source / f"coupe é_{row + 1}_{column + 1}.bmp", image)
    return "--pixel-nm", 5, "--overlap", 0.2


def maps_with_headers(source, tiles):
    (folder := source / "LayersData" / "Layer" / "Tile Set (2)").mkdir(parents=True)
    for (row, column), image in tiles.items():
        header = (
            f"[Scan]\r\nPixelWidth=5e-09\r\nDwelltime=1e-06\r\n[Image]\r\nResolutionY=200\r\n"
            f"[Stage]\r\nStageX={column * 192 * 5e-9}\r\nStageY={-row * 160 * 5e-9}\r\n"
        )
        captioned = np.vstack([image, np.zeros((30, 240), np.uint8)])
        name = f"Tile_{row + 1:03d}-{column + 1:03d}-000000_0-000.tif"
        tifffile.imwrite(folder / name, captioned, extratags=[(34682, "s", 0, header, True)])
    return ()


def maps_column_first(source, tiles):
    for (row, column), image in tiles.items():
        write_image(
            source / "set" / f"Tile_{column + 1:03d}-{row + 1:03d}-000000_0-000.s0007_e00.tif",
            image,
        )
    (source / "set" / "stack.info").write_text("Pixel size: 5.0 5.0 nm\n")
    return "--overlap", 0.2


def sbemimage(source, tiles):
    (source / "meta" / "logs").mkdir(parents=True)
    for number, (index, image) in enumerate(tiles.items()):
        path = f"tiles/g0000/t{number:04d}/stack_g0000_t{number:04d}_s00314.ome.tif"
        write_image(source / path, image)
        with (source / "meta" / "logs" / f"imagelist_{number % 2}.txt").open("a") as listed:
            print(
                path.replace("/", "\\"),
                BOXES[index].left * 5 - 7000,
                BOXES[index].top * 5,
                0,
                314,
                sep=";",
                file=listed,
            )
    session = {
        "grids": ["0000"],
        "pixel_sizes": [5.0, 80.0],
        "slice_thickness": 25,
        "rotation_angles": [0, 0],
    }
    (source / "meta" / "logs" / "metadata_0.txt").write_text(f"SESSION: {session}\n")
    return ()


def feabas(source, tiles):
    lines = ["{ROOT_DIR}\t../raw tiles", "{RESOLUTION}\t5.0", "{TILE_SIZE}\t200\t240"]
    for (row, column), image in tiles.items():
        write_image(source / "raw tiles" / f"t{row}{column}.png", image)
        lines.append(f"t{row}{column}.png\t{BOXES[row, column].left}.0\t{BOXES[row, column].top}")
    (source / "stitch_coord").mkdir()
    (source / "stitch_coord" / "section_00001.txt").write_text("\r\n".join(lines))
    return ()


def reference(source, tiles):
    mask = np.zeros((200, 240), np.uint8)
    mask[50:150, 50:150] = 255
    for (row, column), image in tiles.items():
        for kind, pixels in (
            ("fast", image),
            ("rescan", np.roll(image, 2, 1)),
            ("rescan_map", mask),
        ):
            write_image(
                source / kind / "location_00000" / f"location_00000_xi_{column}_yi_{row}.png",
                pixels,
            )
    (source / "my_smartem_params.json").write_text(
        json.dumps({"fast_dwt": 5e-8, "slow_dwt": 5e-7, "pixel_size": 5e-9})
    )
    return ()


def imported(folder):
    raw = RawStore(folder / "raw")
    sections = [raw.read_mosaic(entry.name) for entry in raw.read_acquisition().sections]
    return [
        (s, tile, read_tile(raw.tile_path(s.name, tile.name)).fuse().image)
        for s in sections
        for tile in s.tiles
    ]


@pytest.mark.parametrize(
    "save", [named_grid, maps_with_headers, maps_column_first, sbemimage, feabas, reference]
)
def test_every_layout_gives_the_same_tiles_in_the_same_places(
    tmp_path, tiles, tissue, smartem, save
):
    source = tmp_path / "données 1"
    options = save(source, tiles)
    before = digests(source)
    smartem("import", source, tmp_path / "project", *options)
    found = imported(tmp_path / "project")
    assert {tile.box for _, tile, _ in found} == set(BOXES.values())
    for section, tile, image in found:
        assert np.array_equal(image, tissue.image[tile.box.slices].astype(np.uint8))
        assert (section.pixel_nm, section.bright_membranes) == (5, False)
    assert Project.open(tmp_path / "project").config.microscope.driver == "none"
    assert digests(source) == before


def test_an_inverted_jpeg_stack_is_sorted_naturally_and_cut_into_pieces(
    tmp_path, tissue, smartem, monkeypatch
):
    (tmp_path / "stack").mkdir()
    for name in ("z10", "z2"):
        Image.fromarray(~tissue.image.astype(np.uint8)).convert("RGB").save(
            tmp_path / "stack" / f"{name}.jpg", quality=95
        )
    monkeypatch.setattr(copying, "_MAX_SIDE_PX", 500)
    smartem("import", tmp_path / "stack", tmp_path / "project", "--pixel-nm", 6)
    found = imported(tmp_path / "project")
    assert [section.name for section, _, _ in found] == ["z2"] * 4 + ["z10"] * 4
    assert Box.around(np.array([tile.box.lattice(2, 2) for _, tile, _ in found])) == Box(
        0, 0, 640, 640
    )
    for section, tile, image in found:
        assert section.bright_membranes
        assert np.abs(255 - image - tissue.image[tile.box.slices]).mean() < 3


def test_doubtful_sources_get_a_message_and_no_project(tmp_path, tiles, smartem):
    source, project = tmp_path / "source", tmp_path / "project"
    named_grid(source, tiles)
    assert "Pass --pixel-nm" in smartem("import", source, project, fails=True)
    assert "inside the source" in smartem(
        "import", source, source / "project", "--pixel-nm", 5, fails=True
    )
    write_image(source / "overview.png", tiles[0, 0])
    assert "overview.png: is not named" in smartem(
        "import", source, project, "--pixel-nm", 5, fails=True
    )
    blank = {index: np.full_like(image, 99) for index, image in tiles.items()}
    options = maps_column_first(tmp_path / "blank", blank)
    assert "--order row-column or --order column-row" in smartem(
        "import", tmp_path / "blank", project, *options, fails=True
    )
    assert not project.exists()


def test_a_real_thermo_frame_brings_its_pixel_size_and_dwell(tmp_path, shared, smartem):
    smartem("import", shared / "thermo-tiff", tmp_path / "project")
    ((section, tile, _),) = imported(tmp_path / "project")
    assert section.pixel_nm == pytest.approx(4.88, abs=0.01)
    assert tile.beam_seconds / tile.box.area == pytest.approx(500e-9)
