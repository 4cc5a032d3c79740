"""Whether a run may use the microscope. It may only if it was positively asked to."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from smartem_lib.pipeline.stage import Imaged, Stage
from smartem_lib.pipeline.targets import Target


class Permission(NamedTuple):
    granted: frozenset[Imaged]
    reason: str = ""
    """Why no more is granted."""


def permission(
    named: Sequence[str],
    default: str | None,
    forced: Sequence[str],
    in_other_options: Sequence[str],
    ours: Mapping[str, Target | type[Stage]],
) -> Permission:
    """`named` are the targets that Snakemake saw, and `ours` has our rules by their final names.

    Options such as --forcerun and --until take every word up to the next option, so a target that
    follows one is swallowed, and Snakemake runs the default instead.
    """
    if not named:
        if forced:
            return _refused("--forcerun took every word after it, and so no target was named")
        for word in in_other_options:
            rule = ours.get(word)
            if rule is None or (isinstance(rule, Target) and not rule.images):
                return _refused(f"`{word}` may have been meant as the target")
        named = [default or ""]
    targets = {word: rule for word in named if isinstance(rule := ours.get(word), Target)}
    for word, target in targets.items():
        if not target.images:
            return _refused(f"the target `{word}` never images")
    granted = frozenset(target.images for target in targets.values() if target.images)
    return Permission(granted, f"`{named[0]}` is not one of the targets that image sections")


def _refused(reason: str) -> Permission:
    return Permission(frozenset(), reason)
