"""2D VI of the final and the decision network, for each tissue, dwell and noise model.

With `--adapt-minutes`, also after `smartem adapt` on the fly's images, without their labels.
"""

import tempfile
import time
from itertools import product
from pathlib import Path

from benchmarks.common import options, report
from benchmarks.tissues import mean_vi, real_pair, scored_tissues
from smartem_lib.cli.main import main as smartem
from smartem_lib.config.analysis import Compute
from smartem_lib.jobs.workers import DaskWorkers
from smartem_lib.metrics.vi import count_overlaps, scored_profiles, vi_of
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import starter_path
from smartem_lib.segment.segmenter import Segmenter
from smartem_lib.store.pictures import write_image


def segmenter(model, pixel_nm):
    return Segmenter(load_model(Path(model), "borders"), pixel_nm)


def one_figure(case):
    model, tissue, noise, dwell_ns = case
    return mean_vi(segmenter(model, tissue.pixel_nm), tissue, dwell_ns, noise)


def real_short_scan_vi(model, data):
    long, short, pixel_nm = real_pair(data)
    segment = segmenter(model, pixel_nm)
    return round(vi_of(count_overlaps(scored_profiles(segment(long)), segment(short))).total, 4)


def adapted_vi(tissues, minutes, cores):
    """It learns from sections 0 to 9, and is scored on 10 to 19."""
    seen, scored = tissues["fly_vnc_0_9"], tissues["fly_vnc_10_19"]
    with tempfile.TemporaryDirectory() as scratch:
        folder, started = Path(scratch), time.perf_counter()
        for z, image in enumerate(seen.images):
            write_image(folder / "images" / f"{z}.png", image)
        words = f"--pixel-nm {seen.pixel_nm} --minutes {minutes} --cores {cores}".split()
        smartem(["adapt", str(folder / "images"), "--out", scratch, *words])
        model, seconds = (
            folder / "models" / "adapted" / "borders.safetensors",
            time.perf_counter() - started,
        )
        in_use = model if model.exists() else starter_path("borders")
        figures = {f"vi_{ns}_ns": one_figure((in_use, scored, "white", ns)) for ns in (75, 300)}
        return figures | {"taken": model.exists(), "seconds": round(seconds)}


if __name__ == "__main__":
    chosen = options(
        __doc__,
        networks=["borders", "decision"],
        tissues=["cortex_tune", "cortex_test", "fly_vnc_10_19"],
        noises=["white", "signal", "correlated"],
        dwells_ns=[75, 300, 1000],
        adapt_minutes=0.0,
        cores=2,
    )
    tissues, figures = scored_tissues(chosen.data), {}
    with DaskWorkers(Compute(), chosen.cores) as workers:
        for network in chosen.networks:
            model = network if Path(network).is_file() else starter_path(network)
            keys = list(product(chosen.tissues, chosen.noises, chosen.dwells_ns))
            values = workers.map(
                one_figure, [(model, tissues[t], *rest) for t, *rest in keys], network
            )
            figures[network] = {"real_4us_vs_36us": real_short_scan_vi(model, chosen.data)}
            for (tissue, noise, dwell_ns), vi in zip(keys, values, strict=True):
                figures[network].setdefault(tissue, {}).setdefault(noise, {})[dwell_ns] = vi
    if chosen.adapt_minutes:
        figures["adapted"] = adapted_vi(tissues, chosen.adapt_minutes, chosen.cores)
    report(figures)
