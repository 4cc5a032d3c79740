import json
import re

import h5py
import mrcfile
import numpy as np
import pytest
import tensorstore
import tifffile
import zarr
from cloudvolume import CloudVolume
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw

from smartem_lib import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.readers.captions import rows_above_caption
from smartem_lib.readers.images import list_pages

Z, Y, X = np.indices((5, 70, 90))
STACK = (128 + 100 * np.sin(Y / 9 + Z) * np.cos(X / 7)).astype(np.uint8)
OTHER = ~STACK
OME_SIZES = {"PhysicalSizeX": 0.007, "PhysicalSizeZ": 40, "PhysicalSizeZUnit": "nm"}


def imagej(path, **options):
    metadata = {"axes": "ZCYX", "unit": "micron", "spacing": 0.04}
    pixels = np.stack([OTHER, STACK], 1)
    tifffile.imwrite(
        path / "a.tif",
        pixels,
        imagej=True,
        resolution=(1000 / 7,) * 2,
        metadata=metadata,
        **options,
    )
    return path / "a.tif" / "2"


def imagej_one_directory(path):
    return imagej(path, truncate=True)


def ome_channels_first(path):
    metadata = {"axes": "CZYX", "Channel": {"Name": ["SE2", "BSD"]}, **OME_SIZES}
    tifffile.imwrite(
        path / "a.ome.tif", np.stack([OTHER, STACK]), metadata=metadata, compression="zlib"
    )
    return path / "a.ome.tif" / "bsd"


def ome_in_many_files(path):
    entries = "".join(
        f'<TiffData FirstZ="{z}" IFD="0">'
        f'<UUID FileName="{9 - z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(5)
    )
    sizes = " ".join(f'{key}="{value}"' for key, value in OME_SIZES.items())
    for z, plane in enumerate(STACK):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="o" UUID="urn:uuid:{z}"><Image><Pixels {sizes} '
            f'SizeZ="5" DimensionOrder="XYCZT">{entries}</Pixels></Image></OME>'
        )
        tifffile.imwrite(path / f"{9 - z}.ome.tif", plane, description=xml, metadata=None)
    return path / "7.ome.tif"


def ome_with_two_stacks(path):
    with tifffile.TiffWriter(path / "a.ome.tif") as tiff:
        for stack in (OTHER, STACK):
            tiff.write(stack, metadata={"axes": "ZYX", **OME_SIZES})
    return path / "a.ome.tif" / "2"


def mrc_unsigned_bytes(path):
    with mrcfile.new(path / "a.rec", STACK[:, ::-1].view(np.int8)) as file:
        file.voxel_size = 70, 70, 400
        file.set_extended_header(np.zeros(300, "V1"))
    return path / "a.rec"


def mrc_big_endian_with_swapped_axes(path):
    with mrcfile.new(path / "a.mrc", STACK[:, ::-1].transpose(1, 0, 2).astype(">f4")) as file:
        file.header.mapr, file.header.maps = 3, 2
        file.voxel_size = 70, 70, 400
    return path / "a.mrc"


def hdf5_beside_labels(path):
    with h5py.File(path / "a.hdf", "w") as file:
        file.create_dataset("volumes/raw", data=STACK, compression="gzip").attrs["resolution"] = (
            40,
            7,
            7,
        )
        file["volumes/labels/ids"], file["notes"] = STACK.astype(np.uint64), np.arange(9)
    return path / "a.hdf" / "volumes" / "raw"


def hdf5_of_ilastik(path):
    with h5py.File(path / "a.h5", "w") as file:
        file["data"] = STACK.T[..., None]
        file["data"].attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in "xyzc"]})
        file["data"].attrs["element_size_um"] = 0.04, 0.007, 0.007
    return path / "a.h5"


def hdf5_with_a_dataset_for_each_section(path):
    with h5py.File(path / "a.h5", "w") as file:
        file.attrs["voxel_size"] = 7, 7, 40
        for z, plane in enumerate(STACK):
            file[f"slice{z + 8}"] = plane
    return path / "a.h5"


def n5_pyramid(path):
    for level in (0, 1):
        pixels = STACK[:, :: 2**level, :: 2**level].T
        about = {"pixelResolution": {"dimensions": [7 * 2**level] * 2 + [40], "unit": "nm"}}
        spec = {"driver": "n5", "kvstore": f"file://{path}/a.n5/em/s{level}", "metadata": about}
        tensorstore.open(spec, create=True, dtype="uint8", shape=pixels.shape).result()[...] = (
            pixels
        )
    return path / "a.n5"


def n5_level(path, about):
    spec = {"driver": "n5", "kvstore": f"file://{path}/a.n5", "metadata": about}
    tensorstore.open(spec, create=True, dtype="uint8", shape=STACK.T.shape).result()[...] = STACK.T
    return path / "a.n5"


def n5_level_with_factors(path):
    sizes = {"dimensions": [3.5, 3.5, 20], "unit": "nm"}
    return n5_level(path, {"pixelResolution": sizes, "downsamplingFactors": [2, 2, 2]})


def n5_with_a_bare_list(path):
    return n5_level(
        path, {"pixelResolution": [0.0035, 0.0035, 0.04], "downsamplingFactors": [2, 2, 1]}
    )


def n5_of_cosem(path):
    transform = {"axes": ["z", "y", "x"], "scale": [40, 7, 7], "units": ["nm"] * 3}
    return n5_level(path, {"transform": transform, "downsamplingFactors": [2, 2, 2]})


def ome_zarr(path, version=2):
    axes = [{"name": name, "unit": "micrometer"} for name in "tczyx"]
    level = {"path": "0", "coordinateTransformations": [{"scale": [1, 1, 0.04, 0.007, 0.007]}]}
    about = {"multiscales": [{"axes": axes, "datasets": [level]}]}
    group = zarr.open_group(
        path / "a.zarr", zarr_format=version, attributes=about if version == 2 else {"ome": about}
    )
    group.create_array("0", data=STACK[None, None], chunks=(1, 1, 2, 32, 32))
    return path / "a.zarr"


def ome_zarr_3(path):
    return ome_zarr(path, 3)


def precomputed_with_offset(path):
    info = CloudVolume.create_new_info(
        1, "image", "uint8", "raw", [7, 7, 40], [64, 32, 9], [90, 70, 5]
    )
    volume = CloudVolume(f"file://{path}/layer", info=info, progress=False)
    volume.commit_info()
    volume[:, :, :] = STACK.T
    return path / "layer"


WRITERS = [
    imagej,
    imagej_one_directory,
    ome_channels_first,
    ome_in_many_files,
    ome_with_two_stacks,
    mrc_unsigned_bytes,
    mrc_big_endian_with_swapped_axes,
    hdf5_beside_labels,
    hdf5_of_ilastik,
    hdf5_with_a_dataset_for_each_section,
    n5_pyramid,
    n5_level_with_factors,
    n5_with_a_bare_list,
    n5_of_cosem,
    ome_zarr,
    ome_zarr_3,
    precomputed_with_offset,
]


@pytest.mark.parametrize("write", WRITERS)
def test_every_container_gives_the_same_sections_and_sizes(tmp_path, write):
    pages = list_pages(write(tmp_path))
    assert np.array_equal([page.read() for page in pages], STACK)
    assert np.array_equal(next(pages[3].read_parts([Box(9, 20, 40, 88)])), STACK[3, 9:40, 20:88])
    assert pages[0].header()[1:3] == (7, 40)


@pytest.mark.parametrize(
    ("write", "names"),
    [
        (imagej, "1, 2"),
        (ome_channels_first, "SE2, BSD"),
        (hdf5_beside_labels, "volumes/labels/ids, volumes/raw"),
    ],
)
def test_channels_are_listed_and_never_taken_for_sections(tmp_path, write, names):
    write(tmp_path)
    with pytest.raises(SmartEMError, match=f"has 2 channels: {names}. Name one"):
        list_pages(next(tmp_path.iterdir()))


def plain_pages(path):
    for plane in STACK:
        tifffile.imwrite(path / "a.tif", plane, append=True, metadata=None)
    return path / "a.tif"


@given(st.sampled_from([*WRITERS, plain_pages]), st.floats(0.02, 0.98))
def test_a_file_that_is_cut_short_is_named_and_never_read_as_fewer_sections(
    tmp_path_factory, write, share
):
    folder = tmp_path_factory.mktemp("cut")
    source = write(folder)
    largest = max(
        filter(lambda path: path.is_file(), sorted(folder.rglob("*"))),
        key=lambda path: path.stat().st_size,
    )
    largest.write_bytes(largest.read_bytes()[: int(share * largest.stat().st_size)])
    name = re.escape(str(folder / largest.relative_to(folder).parts[0]))
    with pytest.raises(SmartEMError, match=f"{name}: cannot be read"):
        [page.read() for page in list_pages(source)]


@pytest.mark.parametrize(
    ("tag", "text", "source"),
    [
        (34118, "0\r\nAP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 0.007 \u00b5m\r\n", "SmartSEM"),
        (34118, f"0\r\n0\r\n0\r\n{7e-9 * 90 / 1024:e}\r\nAP_WD\r\nWD = 4 mm\r\n", "SmartSEM"),
        (51023, "<Fibics><Scan><Ux>0.0042</Ux><Uy>-0.0056</Uy></Scan></Fibics>", "ATLAS"),
        (51023, "<Fibics><Scan><FOV_X units='um'>0.63</FOV_X></Scan></Fibics>", "ATLAS"),
    ],
)
def test_zeiss_headers_give_the_pixel_size(tmp_path, tag, text, source):
    tifffile.imwrite(
        tmp_path / "a.tif", STACK[0], extratags=[(tag, "s", 0, text.encode("latin-1"), True)]
    )
    assert list_pages(tmp_path)[0].header()[:2] == (f"the {source} header", pytest.approx(7))


@pytest.mark.parametrize(("ground", "ink", "margin"), [(0, 255, 0), (255, 0, 3), (90, 250, 0)])
def test_a_caption_is_found_from_its_pixels_but_padding_is_none(tissue, ground, ink, margin):
    noisy = tissue.image + np.random.default_rng(0).normal(0, 8, tissue.image.shape)
    picture = Image.fromarray(noisy.clip(0, 255).astype(np.uint8))
    assert rows_above_caption(np.array(picture)[320:], 640) is None
    pen = ImageDraw.Draw(picture)
    pen.rectangle((margin, 580, 639 - margin, 639 - margin), fill=ground)
    assert rows_above_caption(np.array(picture)[320:], 640) is None
    pen.text((20, 595), "HV 2.00 kV   WD 4.1 mm   1 um", fill=ink, font_size=22)
    assert 576 <= rows_above_caption(np.array(picture)[320:], 640) <= 580
