"""Each section's z, from the numbers in the sections' names. A gap is a lost section."""

import math
import re
from collections.abc import Sequence
from itertools import accumulate, pairwise
from statistics import median_low

from smartem_lib.config.acquisition import MAX_SECTIONS
from smartem_lib.core.progress import log

_SPARSEST = 3


def planes_from_names(names: Sequence[str]) -> list[int]:
    """`names` are in order. Numbers that do not look like a count of sections are passed over."""
    numbers = [[int(digits[:18]) for digits in re.findall(r"\d+", name)] for name in names]
    consecutive = list(range(len(names)))
    if len(names) < 2 or len(set(map(len, numbers))) > 1:
        return consecutive
    steps = _steps(numbers)
    # Two sections alone do not show that the lab counts in tens.
    unit = math.gcd(*filter(None, steps)) if len(names) > 2 or max(steps) >= 5 else 1
    planes = list(accumulate((step // unit if step else 1 for step in steps), initial=0))
    is_count = median_low(b - a for a, b in pairwise(planes)) == 1 or planes[-1] <= _SPARSEST * len(
        names
    )
    if not is_count or planes[-1] >= MAX_SECTIONS:
        log.warning("The numbers in the names are no count, so the sections are taken as adjacent.")
        return consecutive
    if unit > 1:
        log.info("The sections' numbers go up by %d, which is taken as one section.", unit)
    return planes


def _steps(numbers: Sequence[Sequence[int]]) -> list[int]:
    """From each name to the next, or 0 where the count starts again."""
    fields = [[b - a for a, b in pairwise(field)] for field in zip(*numbers, strict=True)]
    if rising := [steps for steps in fields if min(steps) > 0]:
        return min(rising, key=sum)
    # As with a wafer's number and then a section's.
    *earlier, last = [steps for steps in fields if any(steps)] or [[0] * (len(numbers) - 1)]
    return [
        0 if any(others) else max(step, 0) for step, *others in zip(last, *earlier, strict=True)
    ]
