"""2D VI of the final and the decision network, for each tissue, dwell and noise model."""

from itertools import product
from pathlib import Path

from benchmarks.common import options, report
from benchmarks.tissues import mean_vi, real_pair, scored_tissues
from smartem_lib.config.analysis import Compute
from smartem_lib.jobs.workers import DaskWorkers
from smartem_lib.metrics.vi import count_overlaps, scored_profiles, vi_of
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import starter_path
from smartem_lib.segment.segmenter import Segmenter


def segmenter(model, pixel_nm):
    return Segmenter(load_model(Path(model), "borders"), pixel_nm)


def one_figure(case):
    model, tissue, noise, dwell_ns = case
    return mean_vi(segmenter(model, tissue.pixel_nm), tissue, dwell_ns, noise)


def real_short_scan_vi(model, data):
    long, short, pixel_nm = real_pair(data)
    segment = segmenter(model, pixel_nm)
    return round(vi_of(count_overlaps(scored_profiles(segment(long)), segment(short))).total, 4)


if __name__ == "__main__":
    chosen = options(
        __doc__,
        networks=["borders", "decision"],
        tissues=["cortex_tune", "cortex_test", "fly_vnc_10_19"],
        noises=["white", "signal", "correlated"],
        dwells_ns=[75, 300, 1000],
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
    report(figures)
