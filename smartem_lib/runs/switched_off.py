"""The results of stages and sections that no longer run. They would look current."""

import shutil
from pathlib import Path

from smartem_lib.core.progress import note
from smartem_lib.runs.scope import Scope
from smartem_lib.store.inventory import OWN_INVENTORY
from smartem_lib.store.receipts import read_receipts

_SYNAPSE_TABLES = ("synapses", "autapses", "partners", "connections")


def switched_off(scope: Scope) -> list[Path]:
    """Where the results of the stages and batches that do not run would lie."""
    plan, project, config, names = scope.plan, scope.project, scope.project.config, []
    masked = {path.parent.name for path in project.results.glob(f"qc/masks/*/{OWN_INVENTORY}")}
    for batch in sorted(masked.difference(scope.batches(scope.all_reference))):
        names += [f"qc/masks/{batch}"]
        names += [f"work/{table}/{batch}.parquet" for table in ("judged", "findings")]
    if not config.synapses.enabled:
        names += [f"tables/{name}.{end}" for name in _SYNAPSE_TABLES for end in ("csv", "parquet")]
        names += ["tables/connectome.graphml", "precomputed/synapses"]
        names += ["graph/synapses.parquet", "graph/sites.parquet"]
        names += ["graph/audit.parquet", "qc/audit.json"]
    if config.agglomerate.method != "affinities":
        names += ["graph/objects.parquet", "graph/joins.parquet"]
    if not config.proofreading.skeletons:
        names += ["graph/skeletons.parquet", "qc/skeletons.csv"]
    if "spoiled" not in plan.corrections:
        names += ["qc/masks", "work/judged", "work/findings"]
    if "order" not in plan.corrections:
        names += ["work/order.parquet"]
    unused = {"inpainting", "isotropic"}.difference(config.restore.roles)
    names += [f"models/{role}.safetensors" for role in sorted(unused)]
    copied = config.export.copies(sum(entry.pixels for entry in plan.entries.values()))
    names += [f"precomputed/{name}" for name in ("fast", "fused") if name not in copied]
    paths = [project.results / name for name in names]
    if "neurons" not in copied:
        kept = ("mesh", "skeletons", "properties")
        paths += [p for p in project.results.glob("precomputed/neurons/*") if p.name not in kept]
    return paths + list(map(project.volume_path, config.volumes_switched_off))


def remove_switched_off(scope: Scope) -> None:
    """Their jobs' receipts go with them."""
    project = scope.project
    if not (left := [path for path in switched_off(scope) if path.exists()]):
        return
    for receipt in read_receipts(project.root).values():
        if all(any(map(output.is_relative_to, left)) for output in receipt.outputs):
            receipt.path.unlink(missing_ok=True)
    for path in left:
        if path.is_dir():
            shutil.rmtree(path)
        path.unlink(missing_ok=True)
    names = ", ".join(path.relative_to(project.results).as_posix() for path in left)
    note("These results are deleted, because their stages or sections are switched off: %s.", names)
