from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.config.analysis import Watershed
from smartem_lib.store.raw import RawStore

with job(snakemake) as (inputs, outputs, params, workers):
    # Here, a missing PyTorch gets a plain message.
    from smartem_lib.project.adapting import adapt_into, fields_corpus

    corpus = fields_corpus(RawStore(Path("raw").absolute()), params.membranes, params.labels)
    adapt_into(Path.cwd(), corpus, params.minutes, Watershed(**params.watershed), workers.threads)
