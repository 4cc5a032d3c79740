"""Reading config.yaml, with errors that name the line, the key and the remedy."""

import difflib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from smartem_lib.config.imaging import PAPER_SCHEDULE
from smartem_lib.config.model import Config
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import check_version
from smartem_lib.core.text import read_text

_MAX_CONFIG_BYTES = 1_000_000
_NEWEST = Config.model_fields["format_version"].default
_MAX_DEPTH = 6
_MAX_VALUES = 200_000

_RETIRED_KEYS = (("agglomerate", "attach_fragments"), ("training", "adapt_minutes"))
"""Only a file of an older release may have them."""

Lines = dict[tuple[str, ...], int]


def read_config(
    path: Path,
    overrides: Mapping[str, Any] | None = None,
    scanned_with: Mapping[str, Any] | None = None,
) -> Config:
    """`scanned_with` has the imaging settings of the project's scans, if there are any."""
    values, lines = read_values(path)
    values = merged(values, {"imaging": _imaging_of(values, scanned_with or {})})
    for group, key in retired_keys(values):
        del values[group][key]
    values = merged(values, overrides or {})
    if re.fullmatch(r"[1-9]\d{0,5}", version := str(values.get("format_version"))):
        check_version(path, int(version), _NEWEST)
        values["format_version"] = _NEWEST
    return build_config(values, str(path), lines)


def retired_keys(values: Mapping[str, Any]) -> list[tuple[str, str]]:
    is_older = values.get("format_version") != _NEWEST
    stated = (own for own in _RETIRED_KEYS if isinstance(values.get(own[0]), Mapping))
    return [(group, key) for group, key in stated if is_older and key in values[group]]


def _imaging_of(values: Mapping[str, Any], scanned_with: Mapping[str, Any]) -> Any:
    """An older file may have left its schedule to defaults that have changed since."""
    stated = values.get("imaging") or {}
    if values.get("format_version") == _NEWEST or not isinstance(stated, Mapping):
        return stated
    return {key: scanned_with[key] for key in PAPER_SCHEDULE if key in scanned_with} | {**stated}


def read_values(path: Path) -> tuple[dict[str, Any], Lines]:
    """As the file states them, unchecked."""
    lines: Lines = {}
    try:
        document = yaml.compose(read_text(path, _MAX_CONFIG_BYTES), yaml.SafeLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        raise SmartEMError(
            f"{path}{place}: is not valid YAML ({getattr(error, 'problem', 'unreadable')}). Indent "
            "with spaces, put a space after each colon, and single quotes around Windows paths."
        ) from error
    if not document:
        raise SmartEMError(
            f"{path}: is empty. Restore it from a copy, or let `smartem init` write one in a new "
            "folder and edit that."
        )
    values = _plain(document, (), lines, path)
    if not isinstance(values, dict):
        raise SmartEMError(f"{path}, line 1: must hold `key: value` lines. See config/README.md.")
    return values, lines


def build_config(values: Mapping[str, Any], source: str, lines: Lines | None = None) -> Config:
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        problems = [_describe(problem, source, lines or {}) for problem in error.errors()]
        raise SmartEMError("\n".join(problems[:20])) from error


def merged(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(values)
    for key, value in overrides.items():
        nested = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if nested else value
    return result


def _plain(node: yaml.Node, keys: tuple[str, ...], lines: Lines, path: Path) -> Any:
    """Like `yaml.safe_load`, but it notes lines, refuses repeated keys and reads 075 as 75."""
    line = node.start_mark.line + 1
    lines.setdefault(keys, line)
    if len(keys) > _MAX_DEPTH or len(lines) > _MAX_VALUES:
        raise SmartEMError(f"{path}, line {line}: nests or repeats too much. Write values out.")
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, (*keys, str(i)), lines, path) for i, item in enumerate(node.value)]
    if not isinstance(node, yaml.MappingNode):
        return _scalar(node)
    mapping = {}
    for key_node, value_node in node.value:
        key, line = str(key_node.value), key_node.start_mark.line + 1
        if key in mapping:
            raise SmartEMError(
                f"{path}, line {line}: {'.'.join((*keys, key))} is already set on line "
                f"{lines[*keys, key]}. Keep one of them."
            )
        lines[*keys, key] = line
        mapping[key] = _plain(value_node, (*keys, key), lines, path)
    return mapping


def _scalar(node: yaml.Node) -> Any:
    text, kind = node.value, node.tag.rpartition(":")[2]
    if kind == "null":
        return None
    if kind == "bool":
        return text.lower() in ("true", "yes", "on")
    try:
        number = {"int": int, "float": float}[kind](text)
    except (KeyError, ValueError):
        return text
    # Anything else stays as typed, so that a section named 007 keeps its name.
    return number if str(number) == text else text


def _describe(problem: ErrorDetails, source: str, lines: Lines) -> str:
    keys = tuple(map(str, problem["loc"]))
    place = f"{source}, line {lines[keys]}" if keys and keys in lines else source
    name = ".".join(keys)
    if problem["type"] == "extra_forbidden":
        known = _known_keys(Config, "")
        close = [key for key in known if key.rpartition(".")[2] == keys[-1].lower()]
        close = close or difflib.get_close_matches(name, known, 1)
        remedy = f"Did you mean {close[0]}?" if close else "Remove it; config/README.md lists keys."
        return f"{place}: unknown key {name}. {remedy}"
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if problem["type"] == "model_type":
        message = "must hold indented `key: value` lines"
    given = "" if isinstance(problem["input"], dict) else f" (it is {problem['input']!r:.80})"
    return f"{place}: {name}{': ' if name else ''}{message}{given}."


def _known_keys(group: Any, prefix: str) -> list[str]:
    return [
        key
        for name, field in getattr(group, "model_fields", {}).items()
        for key in (prefix + name, *_known_keys(field.annotation, f"{prefix}{name}."))
    ]
