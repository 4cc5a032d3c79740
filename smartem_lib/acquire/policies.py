"""The policy that a project's config asks for."""

from smartem_lib.acquire.cascade import CascadePolicy, NetworkClassifier
from smartem_lib.acquire.errnet import ErrorScorer
from smartem_lib.acquire.gain import GainScorer
from smartem_lib.acquire.policy import Policy
from smartem_lib.acquire.ranking import RankingPolicy, Scorer
from smartem_lib.acquire.structures import StructureScorer
from smartem_lib.nets.model import load_model
from smartem_lib.pipeline.project import DECIDING_MODELS, Project


def build_policy(project: Project) -> Policy:
    imaging, files = project.config.imaging, project.models()
    if imaging.policy == "cascade":
        classifiers = {
            count: NetworkClassifier(load_model(*files[f"count_{count}"]))
            for count in imaging.cascade.classified_counts
        }
        return CascadePolicy(classifiers, imaging)
    models = {name: load_model(*files[name]) for name in files.keys() & DECIDING_MODELS}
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
        )
    if imaging.include_model or imaging.exclude_model:
        scorer = StructureScorer(
            scorer, models.get("include"), models.get("exclude"), imaging.padding_nm
        )
    return RankingPolicy(scorer, imaging)
