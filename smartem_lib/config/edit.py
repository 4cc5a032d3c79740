"""Changing some keys of a config.yaml, and keeping its other keys and its comments."""

import io
from collections.abc import Iterable, Mapping
from typing import Any

from ruamel.yaml import YAML


def with_values(
    text: str, values: Mapping[str, Any], without: Iterable[tuple[str, str]] = ()
) -> str:
    """A group in `values` changes only the keys that it holds. `without` has groups and keys."""
    editor, edited = YAML(), io.StringIO()
    editor.preserve_quotes, editor.width = True, 10_000
    document = editor.load(text) or {}
    for group, key in without:
        del document[group][key]
    for name, value in values.items():
        if isinstance(value, Mapping) and document.get(name) is not None:
            document[name].update(value)
        elif value != {}:
            document[name] = value
    editor.dump(document, edited)
    return edited.getvalue()
