"""Argument types and helpers that several commands share."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
Options: TypeAlias = argparse.Namespace


def command(
    commands: Commands, name: str, handler: Callable[[Options], int | None], in_project: bool = True
) -> argparse.ArgumentParser:
    """The handler's docstring is the command's help."""
    parser = commands.add_parser(name, description=handler.__doc__)
    parser.set_defaults(handler=handler)
    if in_project:
        parser.add_argument("folder", metavar="DIR", type=Path, help="the project folder")
    return parser


def number(low: float, high: float, kind: type = float) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            whole = "whole " if kind is int else ""
            raise argparse.ArgumentTypeError(
                f"'{text}' is not a {whole}number from {low:g} to {high:g}"
            )
        return value

    return parse


PIXEL_NM = number(1, 100)


def given(**values: Any) -> dict[str, Any]:
    """Leave out the options that the user left out."""
    return {key: value for key, value in values.items() if value is not None}
