"""The outputs of a rule, as plain names of files.

Snakemake ties `rules.x.output.y` to the rule `x`, whatever the `ruleorder`. It would then pass over
a lab's rule that writes the same file.
"""

from typing import Any


class _FileNames(list[str]):
    def __init__(self, files: Any) -> None:
        super().__init__(map(str, files))
        for name, named in files.items():
            setattr(self, name, str(named) if isinstance(named, str) else list(map(str, named)))


class OutputNames:
    def __init__(self, rules: Any) -> None:
        self._rules = rules

    def __getattr__(self, rule: str) -> _FileNames:
        return _FileNames(getattr(self._rules, rule).output)
