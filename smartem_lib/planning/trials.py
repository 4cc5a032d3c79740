"""Trying schedules of scans on known fields, with the code that drives the microscope."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal, Protocol

import cv2
import numpy as np
import pandas as pd

from smartem_lib.acquire.policies import build_policy
from smartem_lib.acquire.policy import Policy, Scanned
from smartem_lib.acquire.ranking import RankingPolicy
from smartem_lib.acquire.tile import Carry, TileBefore, begin_tile, first_scan, rescan_tile
from smartem_lib.config.analysis import Watershed
from smartem_lib.config.imaging import Imaging
from smartem_lib.core.workers import Workers
from smartem_lib.metrics.error_maps import error_density
from smartem_lib.metrics.vi import count_overlaps, scored_profiles, vi_of
from smartem_lib.microscope.protocol import Ledger, Scanner
from smartem_lib.nets.borders import Polarity
from smartem_lib.nets.model import load_model
from smartem_lib.segment.segmenter import Segmenter

_SCENES_PER_TASK = 8


class MeteredScanner(Scanner, Protocol):
    ledger: Ledger


class LoadedScene(Protocol):
    """A field, loaded. Its images have dark membranes."""

    reference: np.ndarray
    labels: np.ndarray | None

    def scanner(self, trial: str) -> MeteredScanner: ...


class TrialField(Protocol):
    """A field that can be scanned again and again."""

    @property
    def name(self) -> str: ...

    def load(self) -> LoadedScene: ...


@dataclass(frozen=True)
class Trial:
    name: str
    imaging: Imaging
    control: Literal["random", "oracle"] | None = None
    is_guided: bool = True
    """Each scene is given the one before it, as the section before."""


def uniform_trial(imaging: Imaging, dwell_ns: float) -> Trial:
    return Trial(f"uniform {dwell_ns:g} ns", imaging.uniform(dwell_ns))


@dataclass(frozen=True)
class TrialJudge:
    """What segments the outcome of every trial."""

    borders: Path
    watershed: Watershed
    folder: Path = Path()
    """Where the paths in a trial's settings start."""


def run_trials(
    judge: TrialJudge, scenes: Sequence[TrialField], trials: Sequence[Trial], workers: Workers
) -> pd.DataFrame:
    """One row for each scene and trial. `vi` is in nats, against the reference's segmentation."""
    size = min(_SCENES_PER_TASK, max(-(-len(scenes) // 2), 4))
    groups = [scenes[start : start + size] for start in range(0, len(scenes), size)]
    return pd.concat(
        workers.map(partial(_run_group, judge, trials), groups, "trials"), ignore_index=True
    )


def _run_group(
    judge: TrialJudge, trials: Sequence[Trial], scenes: Sequence[TrialField]
) -> pd.DataFrame:
    """The scenes of a group stand for the tiles of one section, which may share their budget."""
    segmenter = Segmenter(
        load_model(judge.borders, "borders"),
        trials[0].imaging.pixel_nm,
        judge.watershed,
    )
    fields = [scene.load() for scene in scenes]
    references = [segmenter(field.reference) for field in fields]
    truths = [
        {"vi": scored_profiles(reference)}
        | ({} if s.labels is None else {"vi_labels": scored_profiles(s.labels)})
        for s, reference in zip(fields, references, strict=True)
    ]
    rows = []
    for trial in trials:
        imaging, carry, before = trial.imaging, Carry(Polarity.given("dark")), None
        for number, field in enumerate(fields):
            scanner = field.scanner(trial.name)
            scans = begin_tile(first_scan(scanner, imaging), imaging)
            policy = _policy(judge.folder, trial, segmenter, references[number])
            rescan_tile(scanner, policy, scans, imaging, carry, len(fields) - number, before)
            fusion = scans.fuse()
            before = TileBefore(fusion.image, fusion.dwell_ns, {}) if trial.is_guided else None
            segments = segmenter(fusion.image, fusion.dwell_ns)
            scores = {
                k: vi_of(count_overlaps(t, segments)).total for k, t in truths[number].items()
            }
            spent_ns = scanner.ledger.beam_seconds * 1e9 / segments.size
            rows.append(
                {
                    "scene": scenes[number].name,
                    "trial": trial.name,
                    "effective_dwell_ns": spent_ns,
                    "rescans": len(scans.rescans),
                    **scores,
                }
            )
    return pd.DataFrame(rows)


def _policy(folder: Path, trial: Trial, segmenter: Segmenter, reference: np.ndarray) -> Policy:
    def spread(values: np.ndarray) -> np.ndarray:
        return cv2.GaussianBlur(values, (0, 0), trial.imaging.padding_nm / segmenter.pixel_nm + 0.1)

    def at_random(scanned: Scanned) -> np.ndarray:
        rng = np.random.default_rng([scanned.rescans, scanned.tiles_left])
        return spread(spread(rng.random(scanned.image.shape, np.float32)))

    def knowing_the_errors(scanned: Scanned) -> np.ndarray:
        return spread(
            error_density(reference, segmenter(scanned.image, scanned.dwell_ns), with_slivers=True)
        )

    if trial.control:
        return RankingPolicy(
            at_random if trial.control == "random" else knowing_the_errors, trial.imaging
        )
    return build_policy(trial.imaging, folder)
