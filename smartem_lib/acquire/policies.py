"""How a rescan policy is plugged in, and ours. Networks are loaded only when one is built."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from smartem_lib.acquire.policy import Policy
from smartem_lib.config.group import Group
from smartem_lib.config.imaging import Imaging, classifier_name
from smartem_lib.config.plugins import Plugin
from smartem_lib.core.files import resolved
from smartem_lib.core.workers import available_cores
from smartem_lib.nets.model_file import ModelFile, chosen_model


@dataclass(frozen=True, kw_only=True)
class PolicyPlugin(Plugin):
    """A rescan policy, for the entry point group `smartem.policies`.

    `build` takes the policy's options, the `Imaging` and the folder that paths start from. It
    returns a `Policy`.

    >>> {"gain", "errnet", "cascade"} <= set(PolicyPlugin.names())
    True
    """

    entry_point_group = "smartem.policies"
    build: Callable[[Any, Imaging, Path], Policy]


def policy_builder(imaging: Imaging, folder: Path) -> Callable[[], Policy]:
    """Checks the policy's name and options at once."""
    plugin = PolicyPlugin.named(imaging.policy, "imaging.policy")
    options = plugin.checked(imaging.policy_options, "imaging.policy_options")
    return partial(plugin.build, options, imaging, folder)


def build_policy(imaging: Imaging, folder: Path) -> Policy:
    return policy_builder(imaging, folder)()


def decision_threads() -> int:
    """While a real beam waits. More than these do not make such small networks faster."""
    return min(available_cores(), 8)


def network_threads(imaging: Imaging, threads: int) -> int:
    """Strips are decided side by side, and so share out the threads."""
    return max(threads // imaging.strips, 1)


def deciding_models(imaging: Imaging, folder: Path) -> dict[str, ModelFile]:
    """Those that our policies use with these settings."""
    model = partial(chosen_model, folder)
    if imaging.policy == "cascade":
        classifiers = resolved(folder, imaging.cascade.classifiers or "")
        return {
            f"count_{count}": ModelFile(classifiers / classifier_name(count), "structure")
            for count in imaging.cascade.classified_counts
        }
    if imaging.policy not in ("gain", "errnet"):
        return {}
    models = {"decision": model(imaging.decision_model, "decision", "borders")}
    if imaging.policy == "errnet":
        models["errors"] = model(imaging.error_model, "errors", "errors")
    else:
        models["gain"] = model(imaging.gain_model, "gain", "expected VI")
        if imaging.rounds > 1:
            models["review"] = model(imaging.review_model, "borders", "borders")
    for name, path in (("include", imaging.include_model), ("exclude", imaging.exclude_model)):
        if path:
            models[name] = ModelFile(resolved(folder, path), "structure")
    return models


def _ranking(_options: Group, imaging: Imaging, folder: Path) -> Policy:
    from smartem_lib.acquire.errnet import ErrorScorer
    from smartem_lib.acquire.gain import GainScorer
    from smartem_lib.acquire.ranking import RankingPolicy, Scorer
    from smartem_lib.acquire.structures import StructureScorer
    from smartem_lib.nets.model import load_model

    models = {name: load_model(*file) for name, file in deciding_models(imaging, folder).items()}
    scorer: Scorer
    if imaging.policy == "errnet":
        scorer = ErrorScorer(models["decision"], models["errors"], imaging.padding_nm)
    else:
        scorer = GainScorer(
            models["decision"],
            models.get("review", models["decision"]),
            models["gain"],
            imaging.round_dwells_ns,
            imaging.padding_nm,
            imaging.enough_vi,
        )
    if imaging.include_model or imaging.exclude_model:
        scorer = StructureScorer(
            scorer, models.get("include"), models.get("exclude"), imaging.padding_nm
        )
    return RankingPolicy(scorer, imaging)


def _cascade(_options: Group, imaging: Imaging, folder: Path) -> Policy:
    from smartem_lib.acquire.cascade import CascadePolicy, NetworkClassifier
    from smartem_lib.nets.model import load_model

    files = deciding_models(imaging, folder)
    classifiers = {
        count: NetworkClassifier(load_model(*files[f"count_{count}"]))
        for count in imaging.cascade.classified_counts
    }
    return CascadePolicy(classifiers, imaging)


RANKING = PolicyPlugin(build=_ranking)
CASCADE = PolicyPlugin(build=_cascade)
