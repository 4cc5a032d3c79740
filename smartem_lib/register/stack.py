"""The aligned stack: its frame, its empty volumes, and the blocks that fill them."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby

import pandas as pd

from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.files import file_digest, read_record
from smartem_lib.core.geometry import Box, Warp
from smartem_lib.core.workers import Workers
from smartem_lib.register.montage import Montage
from smartem_lib.register.render import Block, LayerReader, in_squares, plan_blocks, write_blocks
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.filling import Filling, Piece, keep_only
from smartem_lib.store.progress import key_of
from smartem_lib.store.results import Results
from smartem_lib.store.volume import Volume

_VOLUMES = {
    "fast": ("uint8", "The first scan."),
    "fused": ("uint8", "The first scan and its rescans."),
    "dwell": ("uint16", "Nanoseconds behind each pixel of the fused image."),
    "borders": ("uint8", "Border probability; 255 is certain."),
    "depth": ("uint8", "Predicted depth inside the cell. Its ridges are the medial axes."),
    "supervoxels": ("uint64", "2D segments. The upper 32 bits are z."),
    "zones": ("uint8", "Probability of a synapse's active zone; 255 is certain."),
    "neurons": ("uint32", "3D neurons."),
    OVERVIEW: ("uint8", "The overview, at cellular resolution."),
    "defects": ("uint16", "Non-zero where the fused image is missing or not to be trusted."),
    "repaired": ("uint8", "The fused image, but SYNTHETIC where `synthesized` is non-zero."),
    "synthesized": ("uint8", "Non-zero where `repaired` holds a network's guess."),
    "isotropic": ("uint8", "SYNTHETIC: a network's guess at thinner sections."),
    "uncertainty": ("uint8", "Spread of `isotropic` over eight rotations, in grey levels."),
    "homogenized": ("uint8", "SYNTHETIC: a network's guess at a slow scan. Do not measure on it."),
}


def save_alignment(results: Results, mosaic: str, volume_to_section: Warp) -> None:
    save_arrays(results.work(mosaic, "align.npz.zst"), **vars(volume_to_section))


def load_alignment(results: Results, mosaic: str) -> Warp:
    """The map from the volume frame to this section's frame."""
    stored = load_arrays(results.work(mosaic, "align.npz.zst"))
    return Warp(stored["affine"], Box(*stored["box"].tolist()), stored["offsets"])


def create_volume(
    results: Results,
    name: str,
    section_nm: float,
    block_px: int,
    thinning: float = 1,
    planes: Collection[int] = (),
) -> Volume:
    """With `thinning`, that many planes stand for each section.

    What an earlier volume of the same frame holds in `planes` stays there.
    """
    aligned = read_record(results.record("align"))
    dtype, description = _VOLUMES[name]
    frame = aligned[OVERVIEW] if name == OVERVIEW else aligned
    depth, rows, columns = frame["shape"]
    volume = Volume.create(
        results.volume(name),
        (round(depth * thinning), rows, columns),
        dtype,
        (section_nm / thinning, frame["pixel_nm"]),
        block_px,
        (section_nm, aligned["pixel_nm"]),
        keep=bool(planes),
        description=description,
        synthetic="SYNTHETIC" in description,
    )
    keep_only(results, name, planes)
    return volume


def create_like_fused(
    results: Results, name: str, thinning: float = 1, planes: Collection[int] = ()
) -> Volume:
    fused = Volume(results.volume("fused"))
    return create_volume(results, name, fused.voxel_nm[0], fused.block_px, thinning, planes)


def by_plane(montages: Iterable[Montage]) -> Iterator[list[Montage]]:
    """A plane has one montage, or one for each of its regions."""
    for _, in_plane in groupby(montages, lambda montage: montage.mosaic.index):
        yield list(in_plane)


def plane_blocks(results: Results, montages: Sequence[Montage], volume: Volume) -> list[Block]:
    placements = [(load_alignment(results, m.mosaic.name), m.tiles) for m in montages]
    return plan_blocks(montages[0].mosaic.index, volume.blocks(), placements)


def placement_key(results: Results, montages: Sequence[Montage], *further: object) -> str:
    """Stands for the scans of one plane, and for where and how brightly they are rendered."""
    return key_of(
        [[m.mosaic.digest, m.mosaic.bright_membranes, m.mosaic.not_tissue] for m in montages],
        [
            file_digest(results.work(m.mosaic.name, f"{name}.npz.zst"))
            for m in montages
            for name in ("stitch", "align")
        ],
        *further,
    )


def fill_plane(
    filling: Filling,
    results: Results,
    montages: Sequence[Montage],
    key: str,
    read: LayerReader,
    workers: Workers,
    label: str,
) -> None:
    z, volume = montages[0].mosaic.index, next(iter(filling.volumes.values()))
    squares = in_squares(plane_blocks(results, montages, volume), volume.block_px)
    pieces = [Piece(z, [block.box for block in square], square) for square in squares]
    filling.fill({z: key}, pieces, partial(write_blocks, filling.volumes, read), workers, label)


def read_alignment(results: Results) -> pd.DataFrame:
    return pd.read_csv(results.qc("alignment"), dtype={"section": str, "partner": str})


def unmatched(alignment: pd.DataFrame) -> pd.DataFrame:
    return alignment[~alignment.matched & ~alignment.root]
