"""What a project's results follow from, apart from the scans and the software."""

from collections.abc import Sequence
from typing import Any

from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.project.plan import Plan

CHANGE_NO_RESULT = {"calibration", "compute", "faults", "microscope", "training"}


def provenance_of(plan: Plan, own_rules: Sequence[str]) -> dict[str, Any]:
    project, config = plan.project, plan.project.config
    models = {}
    for name, (path, role) in project.models().items():
        is_starter = path.parent == starter_path(name).parent
        models[name] = plan.models[name] | {
            "is_starter": is_starter,
            "trained_on": read_card(path, role).trained_on,
        }
        if is_starter:
            models[name]["file"] = path.name
    named = {
        "edits": config.proofreading.edits,
        "skeletons": config.proofreading.skeletons,
        "fold_masks": config.align.fold_masks,
        "sound_masks": config.series.sound_masks,
        "defect_masks": config.restore.defect_masks,
    }
    return {
        "settings": config.model_dump(mode="json", exclude=CHANGE_NO_RESULT),
        "models": models,
        "inputs": {name: plan.file(path) for name, path in named.items() if path} | plan.given,
        "was_aligned": plan.acquisition.given is not None,
        "edit_count": plan.edit_count,
        "own_rules": list(own_rules),
    }
