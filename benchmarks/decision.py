"""The time from a 2048 x 1768 scan to its rescan mask, against the reference's two U-Nets.

Both sides get one thread. The reference runs in strips without overlap, which only flatters it.
"""

import time
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import options, report
from smartem_lib.acquire.policies import build_policy
from smartem_lib.acquire.policy import Scanned
from smartem_lib.acquire.tile import Carry, TileBefore, rescan_tile, studying
from smartem_lib.config.imaging import PAPER_SCHEDULE, Imaging
from smartem_lib.config.model import Config
from smartem_lib.core.resample import resize, scaled_shape
from smartem_lib.nets.borders import Polarity
from smartem_lib.nets.reference import ReferenceUNet
from smartem_lib.readers.images import list_pages
from smartem_lib.simulate.simulator import FieldScanner
from smartem_lib.store.scans import TileScans

SOURCE_NM = 6
REPEATS = 7
RESCAN_NS_PER_PX = 140
STRIP_PX = (224, 512)


def tile(data, imaging):
    source = list_pages(data / "mouse-cortex" / "test" / "images")[0].read().astype(np.float32)
    source = resize(source, scaled_shape(source.shape, SOURCE_NM / imaging.pixel_nm))
    clean = np.pad(source, (0, 2048), "symmetric")[
        : imaging.tile_height_px, : imaging.tile_width_px
    ]
    return FieldScanner(
        clean.copy(), np.random.default_rng(0), ("white", 400), Config().microscope.overheads
    )


def policy_for(imaging):
    return build_policy(imaging, Path.cwd())


def one_round_seconds(data, imaging):
    scan, policy, seconds = tile(data, imaging).scan(imaging.scan_dwell_ns), policy_for(imaging), []
    for _ in range(REPEATS):
        started = time.perf_counter()
        fusion = TileScans(scan, imaging.scan_dwell_ns).fuse()
        policy.next_rescan(Scanned(fusion.image, fusion.dwell_ns, imaging.pixel_nm))
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds))


def whole_tile(data, imaging):
    """Waiting includes the section before, and measuring each rescan's offset and fusing it."""
    field, policy, waits = tile(data, imaging), policy_for(imaging), []
    for _ in range(3):
        field.ledger.take()
        scans = TileScans(field.scan(imaging.scan_dwell_ns), imaging.scan_dwell_ns)
        before = TileBefore(scans.fuse().image, scans.fuse().dwell_ns, {})
        carry = Carry(Polarity.given("dark"))
        with studying(lambda tile=before: tile, policy, imaging, carry):
            pass  # At the microscope this takes the time of the stage move and the first scan.
        waits.append(rescan_tile(Waiting(field), policy, scans, imaging, carry, before=before))
    idle_s, ledger = float(np.median(waits)), field.ledger
    return {
        "rounds": imaging.rounds,
        "idle_seconds": idle_s,
        "idle_ns_per_px": idle_s / scans.scan.size * 1e9,
        "beam_seconds": ledger.beam_seconds,
        "idle_share_of_wall_time": idle_s / (idle_s + ledger.wall_seconds),
    }


class Waiting:
    """A rescan that takes long enough for a decision to be made meanwhile, as a real one does."""

    def __init__(self, field):
        self._field = field

    def rescan(self, mask, dwell_ns):
        time.sleep(mask.size * RESCAN_NS_PER_PX * 1e-9)
        return self._field.rescan(mask, dwell_ns)


def reference_seconds(imaging):
    torch.set_num_threads(1)
    networks = [ReferenceUNet().eval() for _ in range(2)]
    strips = torch.rand(1, 1, *imaging.tile_shape).split(STRIP_PX[0], 2)
    with torch.inference_mode():
        networks[0](strips[0][..., : STRIP_PX[1]])
        started = time.perf_counter()
        for strip in strips:
            for part in strip.split(STRIP_PX[1], 3):
                part = torch.nn.functional.pad(part, (0, 0, 0, -part.shape[2] % 16))
                for network in networks:
                    part = network(part).softmax(1)[:, 1:]
    return time.perf_counter() - started


if __name__ == "__main__":
    chosen = options(__doc__, tile=[2048, 1768])
    data, frame = chosen.data, {"tile_width_px": chosen.tile[0], "tile_height_px": chosen.tile[1]}
    default, best = (each.changed(**frame) for each in (Imaging(**PAPER_SCHEDULE), Imaging()))
    pixels = default.tile_width_px * default.tile_height_px
    ours_s, coarser_s = (one_round_seconds(data, default.changed(pixel_nm=nm)) for nm in (4, 6))
    reference_s = reference_seconds(default)
    report(
        {
            "speedup_vs_reference": reference_s / ours_s,
            "ns_per_px": ours_s / pixels * 1e9,
            "reference_ns_per_px": reference_s / pixels * 1e9,
            "at_6_nm": {
                "speedup_vs_reference": reference_s / coarser_s,
                "ns_per_px": coarser_s / pixels * 1e9,
            },
            "one_round": whole_tile(data, default),
            "default": whole_tile(data, best),
            "deciding_ahead": whole_tile(data, best.changed(decide_ahead=True)),
        }
    )
