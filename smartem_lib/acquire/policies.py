"""The policy that a project's config asks for."""

from smartem_lib.acquire.errnet import ErrorScorer
from smartem_lib.acquire.gain import GainScorer
from smartem_lib.acquire.policy import Policy
from smartem_lib.acquire.ranking import RankingPolicy, Scorer
from smartem_lib.nets.model import load_model
from smartem_lib.project import Project


def build_policy(project: Project) -> Policy:
    imaging, models = project.config.imaging, project.models()
    borders = load_model(*models["decision"])
    scorer: Scorer
    if imaging.policy == "errnet":
        scorer = ErrorScorer(borders, load_model(*models["errors"]), imaging.padding_nm)
    else:
        scorer = GainScorer(
            borders, load_model(*models["gain"]), imaging.round_dwell_ns, imaging.padding_nm
        )
    return RankingPolicy(scorer, imaging)
