"""The workflow's stages. Each class that has a `rule` becomes that rule."""

from smartem_lib.pipeline.stage import Stage
from smartem_lib.pipeline.stages import (
    acquire,
    export,
    learn,
    neurons,
    regions,
    register,
    render,
    report,
    restore,
    scoring,
    synapses,
    tiles,
)

_MODULES = (
    acquire,
    tiles,
    register,
    regions,
    render,
    neurons,
    synapses,
    restore,
    scoring,
    export,
    report,
    learn,
)

STAGES: list[type[Stage]] = [
    stage
    for module in _MODULES
    for stage in vars(module).values()
    if isinstance(stage, type) and stage.__module__ == module.__name__ and "rule" in vars(stage)
]
