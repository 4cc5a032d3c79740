"""The sizes that microscopes and programs note in a TIFF."""

import math
from typing import Any
from xml.etree import ElementTree

import tifffile

from smartem_lib.readers.containers.stack import Header, length_nm

_ATLAS_TAG = 51023
_SMARTSEM_FRAME_PX = 1024
_NS_PER_UNIT = {"ns": 1, "us": 1e3, "\u03bcs": 1e3, "ms": 1e6}


def read_header(tiff: tifffile.TiffFile) -> Header:
    """The microscope's own comes first, because programs that save again may make up theirs."""
    found = [read(tiff) for read in (_fei, _smartsem, _atlas, _ome, _imagej)]
    headers = [header for header in found if header]
    return next((header for header in headers if header.pixel_nm), [*headers, Header()][0])


def scanned_rows(tiff: tifffile.TiffFile) -> int:
    """FEI's DatabarHeight can say 0 over a caption, so the scan's own height decides."""
    rows, height = _fei_group(tiff, "Image").get("ResolutionY"), tiff.pages.first.imagelength
    return min(rows, height) if isinstance(rows, int) and rows > 0 else height


def ome_pixels(tiff: tifffile.TiffFile) -> ElementTree.Element | None:
    text = tiff.ome_metadata
    return ElementTree.fromstring(text).find("{*}Image/{*}Pixels") if text else None


def _fei_group(tiff: tifffile.TiffFile, name: str) -> dict[str, Any]:
    return dict((tiff.fei_metadata or {}).get(name, {}))


def _fei(tiff: tifffile.TiffFile) -> Header | None:
    if not tiff.fei_metadata:
        return None
    scan, stage = _fei_group(tiff, "Scan"), _fei_group(tiff, "Stage")
    x, y, dwell_s = stage.get("StageX"), stage.get("StageY"), scan.get("Dwelltime")
    return Header(
        "the FEI header",
        length_nm(scan.get("PixelWidth"), "m"),
        row_nm=length_nm(scan.get("PixelHeight"), "m"),
        dwell_ns=dwell_s * 1e9 if isinstance(dwell_s, float) and dwell_s > 0 else None,
        detector=str(_fei_group(tiff, "Detectors").get("Name", "")) or None,
        stage_nm=(y * 1e9, x * 1e9)
        if isinstance(x, int | float) and isinstance(y, int | float)
        else None,
    )


def _smartsem(tiff: tifffile.TiffFile) -> Header | None:
    if not (entries := tiff.sem_metadata):
        return None

    def entry(key: str) -> tuple[Any, Any]:
        _, value, unit = (*entries.get(key, ()), None, None, None)[:3]
        return value, unit

    # All but `Image Pixel Size` are those of a frame 1024 px wide.
    unnamed_m = (*entries.get("", ()), None, None, None, None)[3]
    of_frame = length_nm(unnamed_m, "m") or length_nm(*entry("ap_pixel_size"))
    scaled = of_frame and of_frame * _SMARTSEM_FRAME_PX / tiff.pages.first.imagewidth
    dwell, unit = entry("dp_dwell_time")
    per_unit_ns = _NS_PER_UNIT.get(str(unit).casefold())
    return Header(
        "the SmartSEM header",
        length_nm(*entry("ap_image_pixel_size")) or length_nm(scaled, "nm"),
        dwell_ns=dwell * per_unit_ns if per_unit_ns else None,
        detector=str(entry("dp_detector_channel")[0] or "") or None,
    )


def _atlas(tiff: tifffile.TiffFile) -> Header | None:
    if not (text := tiff.pages.first.tags.valueof(_ATLAS_TAG)):
        return None
    text = text.decode("latin-1") if isinstance(text, bytes) else str(text)
    root = ElementTree.fromstring(text.strip("\0 \r\n"))

    def number(path: str) -> float:
        return float((root.findtext(f".//{path}") or "0").replace(",", "."))

    width_px = number("Image/Width") or tiff.pages.first.imagewidth
    size_um = math.hypot(number("Scan/Ux"), number("Scan/Uy")) or number("Scan/FOV_X") / width_px
    return Header(
        "the ATLAS header",
        length_nm(size_um, "um"),
        row_nm=length_nm(math.hypot(number("Scan/Vx"), number("Scan/Vy")), "um"),
        detector=(root.findtext(".//Scan/Detector") or "").strip() or None,
    )


def _ome(tiff: tifffile.TiffFile) -> Header | None:
    if (pixels := ome_pixels(tiff)) is None:
        return None
    pixel_nm, row_nm, section_nm = (
        length_nm(pixels.get(key), pixels.get(f"{key}Unit", "um"))
        for key in ("PhysicalSizeX", "PhysicalSizeY", "PhysicalSizeZ")
    )
    return Header("the OME header", pixel_nm, section_nm, row_nm=row_nm)


def _imagej(tiff: tifffile.TiffFile) -> Header | None:
    if not (entries := tiff.imagej_metadata):
        return None
    unit = entries.get("unit")
    pixels, per = tiff.pages.first.tags.valueof("XResolution", (0, 0))
    rows, rows_per = tiff.pages.first.tags.valueof("YResolution", (0, 0))
    return Header(
        "the ImageJ header",
        length_nm(pixels and per / pixels, unit),
        length_nm(entries.get("spacing"), entries.get("zunit", unit)),
        row_nm=length_nm(rows and rows_per / rows, entries.get("yunit", unit)),
    )
