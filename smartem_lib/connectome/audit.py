"""From a person's answers about a random sample, to how right all the synapses are.

The sample has strata. `listed` holds the synapses of the table. The others hold the places where
one may have been missed: the `strong` and the `weak` among the active zones that fell short, and
each other `contact` of an axon with a dendrite. `wiring` is a second question on a listed synapse.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle, islice
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from smartem_lib.readers.edits import Edit

LISTED, WIRING = "listed", "wiring"
DRAWS = {LISTED: 46, "strong": 9, "weak": 5, "contact": 3}
"""Of 100 questions. The rest are those on the wiring."""
YES, NO, OTHER_SIDES, UNSURE = "yes", "no", "sides", "unsure"
"""`OTHER_SIDES` is a real synapse that does not run between the two neurons that were shown."""

# Before any answer, the misses in a stratum are taken as about this share of the listed synapses.
_USUAL_MISSES = {"weak": 0.04, "contact": 0.04}
_DOUBT_OF_LOG_ODDS = 1.2
_LOG_ODDS = np.linspace(-20, 10, 3000)
_SIMULATIONS = 4000
_LEAST_ANSWERS = 5
_MOST_GROWTH = 64


class Answer(NamedTuple):
    stratum: str
    item: int
    verdict: str
    result: str
    """A digest of the synapses and neurons that the question was drawn from, before any edit."""

    def __str__(self) -> str:
        return " ".join(map(str, self))

    @classmethod
    def read(cls, text: str) -> Self:
        stratum, item, verdict, result = text.split()
        return cls(stratum, int(item), verdict, result)


def answers_in(edits: Iterable[Edit]) -> list[Answer]:
    """If a question was answered twice, the last answer counts."""
    answers = (Answer.read(edit.answer) for edit in edits if edit.answer)
    return list({answer._replace(verdict=""): answer for answer in answers}.values())


class _Tally(NamedTuple):
    yes: float
    no: float


def estimates(answers: Sequence[Answer], sizes: Mapping[str, int]) -> dict[str, Any]:
    """`precision`, `recall` and `wired`, each with its 95% interval. Those without answers lack.

    They describe the synapses as they were before the audit mended any. `sizes` are the strata's.
    """
    counts = Counter((answer.stratum, answer.verdict) for answer in answers)
    tallies = {s: _Tally(counts[s, YES] + counts[s, OTHER_SIDES], counts[s, NO]) for s in DRAWS}
    tallies[WIRING] = _Tally(counts[WIRING, YES], counts[WIRING, NO] + counts[LISTED, OTHER_SIDES])
    missed = sum(sum(tallies[stratum]) for stratum in DRAWS if stratum != LISTED)
    answered = {"precision": sum(tallies[LISTED]), "recall": missed, "wired": sum(tallies[WIRING])}
    figures, least = {}, np.clip(sizes[LISTED], 1, _LEAST_ANSWERS)
    for name, bounds in _intervals(tallies, sizes).items():
        if min(answered[name], answered["precision"]) >= least:
            figures[name] = dict(zip(("low", "value", "high"), bounds.tolist(), strict=True))
    unsure = sum(answer.verdict == UNSURE for answer in answers)
    return {"answers": len(answers), "unsure": unsure, **figures}


def answers_to_halve(answers: Sequence[Answer], sizes: Mapping[str, int]) -> int | None:
    """How many more would halve the intervals of precision and wiring, if they went on alike."""

    def widths(repeats: float) -> np.ndarray:
        more = list(islice(cycle(answers), round(repeats * len(answers))))
        found = estimates(more, sizes)
        return np.array(
            [found[k]["high"] - found[k]["low"] for k in found.keys() & {"precision", "wired"}]
        )

    if not (now := widths(1).sum()):
        return None
    growth = next(
        (n for n in np.geomspace(1.1, _MOST_GROWTH, 40) if widths(n).sum() <= now / 2), None
    )
    return None if growth is None else round((growth - 1) * len(answers))


def _intervals(tallies: Mapping[str, _Tally], sizes: Mapping[str, int]) -> dict[str, np.ndarray]:
    """What was not asked is simulated many times, at rates that the answers allow."""
    rng, listed = np.random.default_rng(0), max(sizes[LISTED], 1)

    def count(stratum: str, size: int | np.ndarray) -> np.ndarray:
        yes, no = tallies[stratum]
        usual = _USUAL_MISSES.get(stratum, 0) * listed / max(int(np.max(size)), 1)
        unasked = np.maximum(size - int(yes + no), 0)
        asked = np.minimum(size, yes + no) * yes / max(yes + no, 1)
        return np.asarray(asked + rng.binomial(unasked, _rates(yes, no, usual, rng)))

    real = count(LISTED, listed)
    missed = sum(count(stratum, sizes[stratum]) for stratum in DRAWS if stratum != LISTED)
    shares = {
        "precision": real / listed,
        "recall": real / np.maximum(real + missed, 1),
        "wired": count(WIRING, real.astype(int)) / np.maximum(real, 1),
    }
    return {name: np.quantile(own, [0.025, 0.5, 0.975]) for name, own in shares.items()}


def _rates(yes: float, no: float, usual: float, rng: np.random.Generator) -> np.ndarray:
    """Without a `usual` rate, by Jeffreys's prior."""
    if not usual:
        return rng.beta(yes + 0.5, no + 0.5, _SIMULATIONS)
    rates = scipy.special.expit(_LOG_ODDS)
    prior = -0.5 * ((_LOG_ODDS - scipy.special.logit(min(usual, 0.3))) / _DOUBT_OF_LOG_ODDS) ** 2
    fit = prior + yes * np.log(rates) + no * np.log1p(-rates)
    weights = np.exp(fit - fit.max())
    return np.asarray(rng.choice(rates, _SIMULATIONS, p=weights / weights.sum()))


def in_words(share: Mapping[str, float], claim: str) -> str:
    """Such as `about 8 in 10 are real (7 to 9)`. A narrow interval is given in hundredths."""
    whole = 10 if share["high"] - share["low"] > 0.15 else 100
    low = int(np.floor(share["low"] * whole + 0.25))
    high = int(np.ceil(share["high"] * whole - 0.25))
    value = int(np.clip(round(share["value"] * whole), low, high))
    return f"about {value} in {whole} {claim} ({low} to {high})"


def described(figures: Mapping[str, Any]) -> list[str]:
    """A clause for each figure that is known."""
    claims = {
        "precision": ("of the listed synapses", "are real"),
        "wired": ("of the real ones", "reach the trunks of both their neurons"),
        "recall": ("of all synapses in the tissue", "are listed"),
    }
    return [
        f"{among}, {in_words(figures[name], claim)}"
        for name, (among, claim) in claims.items()
        if name in figures
    ]
