"""Whether the verdict on a model's fit, which uses no labels, follows its true VI.

Each tissue is judged by both border networks, and again with its pixel size misstated, which
stands for tissue that the models do not know. `--models` adds other model files.
"""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

from benchmarks.common import options, report
from benchmarks.tissues import cremi, medulla, scored_tissues
from smartem_lib.metrics.vi import count_overlaps, scored_profiles, vi_of
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import starter_path
from smartem_lib.planning.fit import MAX_UNSTEADINESS, judge_fit
from smartem_lib.segment.segmenter import Segmenter
from smartem_lib.simulate.noise import add_noise

FIELDS = 2
UNFIT_VI = 0.25


def cases(tissues, models):
    rng = np.random.default_rng(0)
    for (name, tissue), model, misstated in product(tissues.items(), models, (1, 0.45, 2.2)):
        segmenter = Segmenter(load_model(model, "borders"), tissue.pixel_nm * misstated)
        rows = []
        for z in np.linspace(0, len(tissue.images) - 1, FIELDS).astype(int):
            image, labels = (stack[z][:768, :768] for stack in tissue[:2])
            short, long = (add_noise(image.astype(np.float32), ns, rng) for ns in (75, 1000))
            true_vi = vi_of(count_overlaps(scored_profiles(labels), segmenter(long))).total
            rows.append((judge_fit(segmenter, short, long).unsteadiness, true_vi))
        yield name, model.name, misstated, *np.mean(rows, axis=0).round(3).tolist()


if __name__ == "__main__":
    chosen = options(__doc__, models=[str(starter_path(name)) for name in ("borders", "decision")])
    tissues = scored_tissues(chosen.data) | {
        "cremi": cremi(chosen.data),
        "medulla": medulla(chosen.data),
    }
    columns = ["tissue", "model", "pixel_size_factor", "unsteadiness", "true_vi"]
    table = pd.DataFrame(cases(tissues, list(map(Path, chosen.models))), columns=columns)
    print(table.to_string())
    is_unfit, is_called = table.true_vi > UNFIT_VI, table.unsteadiness > MAX_UNSTEADINESS
    report(
        {
            "cases": len(table),
            "rank_correlation": float(spearmanr(table.unsteadiness, table.true_vi).statistic),
            "unfit": int(is_unfit.sum()),
            "unfit_called_fit": int((is_unfit & ~is_called).sum()),
            "fit_called_unfit": int((~is_unfit & is_called).sum()),
        }
    )
