"""What the warm process has imported by the time that jobs and workers are forked from it."""

import gc
import importlib

from smartem_lib.core.workers import prepare_process

_MODULES = (
    "distributed",
    "smartem_lib.pipeline.job",
    "smartem_lib.pipeline.stages",
    "smartem_lib.pipeline.rendering",
    "smartem_lib.connectome.neurons",
    "smartem_lib.connectome.synapses",
    "smartem_lib.export.precomputed",
    "smartem_lib.export.summary",
    "smartem_lib.register.align",
    "smartem_lib.register.stitch",
    "smartem_lib.segment.tiles",
)

prepare_process()
for name in _MODULES:
    importlib.import_module(name)
# Otherwise each process would copy these objects' pages as its collector visits them.
gc.freeze()
