from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.store.raw import RawStore

with job(snakemake) as (inputs, outputs, params, workers):
    from smartem_lib.train.link import train_link  # Here, a missing PyTorch gets a plain message.

    raw, earlier = RawStore(Path("raw").absolute()), inputs.earlier or []
    train_link(raw, params.membranes, params.link, earlier, outputs.model, workers.threads)
