"""A raw tile: one TIFF that holds every scan of it, its record and its checksum."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import check_version, replacing
from smartem_lib.store.raw import RawStore, TileRecord
from smartem_lib.store.scans import Rescan, TileScans

FORMAT_VERSION = 1
_VERSION_WITH_LINK = 4
_PLACEHOLDER = np.zeros((1, 1), np.uint8)


def _checksum(header: dict[str, Any], pages: list[np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for page in pages:
        digest.update(np.ascontiguousarray(np.packbits(page) if page.dtype == bool else page).data)
    return digest.hexdigest()


def write_tile(
    path: Path, scans: TileScans, record: TileRecord, link: dict[str, Any] | None = None
) -> TileRecord:
    """Commit a tile, and return its record with the checksum. Never overwrites.

    With a `link` to the first scan, that is left where it is, and only its checksum is kept.
    """
    if path.exists():
        raise SmartEMError(f"{path}: already exists. Only `smartem retake` replaces a tile.")
    header = {
        "format_version": FORMAT_VERSION,
        "record": record.model_dump(mode="json", exclude={"sha256"}),
        "dwell_ns": scans.dwell_ns,
        "substitute": scans.substitute,
        "rescans": [
            {"dwell_ns": r.dwell_ns, "offset_px": r.offset_px, "edge": r.has_edge_artefact}
            for r in scans.rescans
        ],
    }
    if link:
        header |= {"format_version": _VERSION_WITH_LINK, "link": link}
    rescan_pages = [page for r in scans.rescans for page in (r.values * r.mask, r.mask)]
    pages = [scans.scan, *rescan_pages, *scans.rejected]
    checksum = _checksum(header, pages)
    with replacing(path) as partial, tifffile.TiffWriter(partial) as tiff:
        # Noise does not compress, and left plain the scan opens in any viewer.
        tiff.write(
            _PLACEHOLDER if link else pages[0],
            description=json.dumps(header | {"sha256": checksum}),
            metadata=None,
        )
        for page in pages[1:]:
            packed = {"compression": "zstd", "compressionargs": {"level": 1}, "maxworkers": 1}
            tiff.write(page.view(np.uint8) if page.dtype == bool else page, metadata=None, **packed)  # type: ignore[arg-type]
    return record.model_copy(update={"sha256": checksum})


@contextmanager
def _open(path: Path) -> Iterator[tuple[tifffile.TiffFile, dict[str, Any]]]:
    try:
        with tifffile.TiffFile(path) as tiff:
            header = json.loads(tiff.pages.first.description)
            check_version(path, header["format_version"], _VERSION_WITH_LINK)
            yield tiff, header
    except SmartEMError:
        raise
    except Exception as error:  # Damage can surface as any decoder's exception.
        state = f"damaged ({error})" if path.exists() else "missing"
        remedy = RawStore(path.parent.parent).remedy(path)
        raise SmartEMError(f"{path}: this tile is {state}. {remedy}") from error


def read_tile_record(path: Path) -> TileRecord:
    with _open(path) as (_, header):
        return TileRecord(**header["record"], sha256=header["sha256"])


def read_tile(path: Path, expected_sha256: str | None = None) -> TileScans:
    """Read a tile and verify its checksum."""
    with _open(path) as (tiff, header):
        pages = [page.asarray(maxworkers=1) for page in tiff.pages]
        end = 1 + 2 * len(header["rescans"])
        pages[2:end:2] = [mask.view(bool) for mask in pages[2:end:2]]
        stored = header.pop("sha256")
        if link := header.get("link"):
            from smartem_lib.readers.links import follow_link  # It loads every reader.

            pages[0] = follow_link(path, link, header["format_version"])
            if _checksum(header, pages) != stored:
                raise SmartEMError(
                    f"{path}: its source {link['file']} has changed since the import. Restore "
                    "that from a copy, or import again into a new folder."
                )
        if _checksum(header, pages) != stored or expected_sha256 not in (None, stored):
            raise ValueError("its checksum does not match")
        rescans = [
            Rescan(values, mask, about["dwell_ns"], tuple(about["offset_px"]), about["edge"])
            for values, mask, about in zip(
                pages[1:end:2], pages[2:end:2], header["rescans"], strict=True
            )
        ]
        return TileScans(pages[0], header["dwell_ns"], header["substitute"], rescans, pages[end:])
