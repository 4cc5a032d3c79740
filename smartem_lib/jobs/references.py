"""`rules.x.output.y` as the plain name of a file.

Snakemake ties such a reference to the rule `x`, whatever the `ruleorder`. It would then pass over a
lab's rule that writes the same file.
"""

from types import SimpleNamespace
from typing import Any


class _FileNames(list[str]):
    def __init__(self, files: Any) -> None:
        super().__init__(map(str, files))
        for name, named in files.items():
            setattr(self, name, str(named) if isinstance(named, str) else list(map(str, named)))


class UntiedRules:
    def __init__(self, rules: Any) -> None:
        self.tied = rules

    def __getattr__(self, name: str) -> SimpleNamespace:
        return SimpleNamespace(output=_FileNames(getattr(self.tied, name).output))
