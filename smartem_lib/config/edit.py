"""Changing some keys of a config.yaml, and leaving its other lines as the user wrote them."""

import json
import re
from collections.abc import Mapping
from typing import Any

import yaml


def with_values(text: str, values: Mapping[str, Mapping[str, Any]]) -> str:
    """`values` holds, for each group, its keys' new values."""
    for group, settings in values.items():
        for key, value in settings.items():
            text = _with_value(
                text.replace("\r\n", "\n"), group, key, json.dumps(value, ensure_ascii=False)
            )
    return text


def _with_value(text: str, group: str, key: str, value: str) -> str:
    document = yaml.compose(text, yaml.SafeLoader)
    if isinstance(document, yaml.MappingNode) and document.flow_style:
        return _with_value(yaml.safe_dump(yaml.safe_load(text)), group, key, value)
    if not (found := _entry(document, group)):
        return f"{text.rstrip()}\n{group}:\n  {key}: {value}\n".lstrip("\n")
    name, members = found
    if not isinstance(members, yaml.MappingNode) or not members.value:
        return _spliced(text, name.end_mark.index, members.end_mark.index, f":\n  {key}: {value}")
    if entry := _entry(members, key):
        return _spliced(text, entry[0].end_mark.index, entry[1].end_mark.index, f": {value}")
    first = members.value[0][0].start_mark
    separator = ", " if members.flow_style else "\n" + " " * first.column
    return _spliced(text, first.index, first.index, f"{key}: {value}{separator}")


def without_key(text: str, group: str, key: str) -> str:
    _, members = _entry(yaml.compose(text, yaml.SafeLoader), group) or (None, None)
    if not (members and (entry := _entry(members, key))):
        return text
    end = entry[1].end_mark.index
    return text[: entry[0].start_mark.index] + re.sub(r"\A\s*,", "", text[end:])


def _entry(mapping: yaml.Node | None, key: str) -> tuple[yaml.Node, yaml.Node] | None:
    return next(
        (entry for entry in (mapping.value if mapping else ()) if entry[0].value == key), None
    )


def _spliced(text: str, start: int, end: int, new: str) -> str:
    return text[:start] + new + text[end:]


def with_version(text: str, version: int) -> str:
    document = yaml.compose(text, yaml.SafeLoader)
    if entry := _entry(document, "format_version"):
        return _spliced(text, entry[0].end_mark.index, entry[1].end_mark.index, f": {version}")
    return f"{text.rstrip()}\nformat_version: {version}\n".lstrip("\n")
