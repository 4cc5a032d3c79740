import numpy as np
import pytest
import tifffile
from PIL import Image

from smartem_lib import SmartEMError
from smartem_lib.readers import images
from smartem_lib.readers.images import Page, list_pages

GREY = (np.arange(70 * 90) % 251).reshape(70, 90).astype(np.uint8)
RGB = np.dstack([GREY] * 3)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.png", lambda p: Image.fromarray(GREY).save(p)),
        ("a.BMP", lambda p: Image.fromarray(RGB).save(p)),
        ("a.png", lambda p: Image.fromarray(GREY).convert("RGBA").save(p)),
        ("a.png", lambda p: Image.fromarray(GREY).convert("LA").save(p)),
        ("a.png", lambda p: Image.fromarray(RGB).quantize(256).save(p)),
        ("a.png", lambda p: Image.fromarray(GREY.astype(np.uint16)).save(p)),
        ("a.tif", lambda p: tifffile.imwrite(p, GREY.astype(">u2"), byteorder=">")),
        ("a.tiff", lambda p: tifffile.imwrite(p, ~GREY, photometric="miniswhite")),
        ("a.tif", lambda p: tifffile.imwrite(p, RGB, compression="lzw")),
        (
            "a.tif",
            lambda p: tifffile.imwrite(
                p, np.array([GREY] * 3), photometric="rgb", planarconfig="separate"
            ),
        ),
    ],
)
def test_every_way_of_saving_grey_reads_the_same(tmp_path, name, save):
    save(tmp_path / name)
    (page,) = list_pages(tmp_path)
    assert np.array_equal(page.read(), GREY)
    assert page.read().dtype.isnative


@pytest.mark.parametrize(
    ("count", "photometric"), [(3, "rgb"), (3, "minisblack"), (5, "minisblack")]
)
def test_a_stack_gives_its_pages_in_order(tmp_path, count, photometric):
    stack = np.array([GREY + z for z in range(count)])
    tifffile.imwrite(
        tmp_path / "a.tif",
        stack,
        photometric=photometric,
        planarconfig="separate" if photometric == "rgb" else None,
    )
    assert np.array_equal([page.read() for page in list_pages(tmp_path / "a.tif")], stack)


def test_folders_sort_naturally_and_skip_system_files(tmp_path):
    for name in ("z10.png", "Z2.png", "z1.png"):
        Image.fromarray(GREY).save(tmp_path / name)
    (tmp_path / "._z1.png").write_text("resource fork")
    assert [page.name for page in list_pages(tmp_path)] == ["z1", "Z2", "z10"]


def test_a_tile_past_pillows_limit_loads_and_one_past_ours_is_refused(tmp_path, monkeypatch):
    Image.new("L", (16_384, 12_288), 9).save(tmp_path / "big.png", compress_level=1)
    assert Page(tmp_path / "big.png").read()[-1, -1] == 9
    monkeypatch.setattr(images, "MAX_IMAGE_PIXELS", 10**8)
    with pytest.raises(SmartEMError, match=r"big\.png: 16384 x 12288 px is over the limit"):
        Page(tmp_path / "big.png").read()


def test_a_failed_read_names_the_file_and_the_cause(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "cut.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "cut.png").read_bytes()[:100])
    with pytest.raises(SmartEMError, match=r"cut\.png: cannot be read.*truncated"):
        Page(tmp_path / "cut.png").read()


def test_caption_rows_are_cut_though_the_header_denies_them(shared):
    path = shared / "thermo-tiff" / "flat_500ns.tif"
    assert len(Page(path).read()) == len(tifffile.imread(path)) - 70
