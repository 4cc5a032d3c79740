"""Settings with dots, which `smartem run` takes and Snakemake cannot parse."""

import json
import re
from collections.abc import Sequence
from typing import Any

import yaml

_DOTTED = re.compile(r"(\w+)((?:\.\w+)+)=(.*)", re.DOTALL)


def with_nested_config(arguments: Sequence[str]) -> list[str]:
    """`--config a.b=1` becomes `--config a={"b": "1"}`, which is the form that Snakemake takes."""
    words, option = [], ""
    for word in arguments:
        if word.startswith("--config="):
            words.append(option := "--config")
            word = word.removeprefix("--config=")
        if word.startswith("-"):
            option = word
        elif option in ("--config", "-C") and (entry := _DOTTED.fullmatch(word)):
            value = _value(entry[3])
            for key in entry[2].split(".")[:0:-1]:
                value = {key: value}
            word = f"{entry[1]}={json.dumps(value, ensure_ascii=False)}"
        words.append(word)
    return words


def _value(text: str) -> Any:
    """Only lists and mappings are taken apart, so that a file's name stays as it is."""
    try:
        return yaml.load(text, yaml.BaseLoader) if text.startswith(("[", "{")) else text
    except yaml.YAMLError:
        return text
