"""A config as commented YAML, and the manual's table of keys. Both come from the model."""

import json
import textwrap
from collections.abc import Iterator

from smartem_lib.config.group import Group
from smartem_lib.config.model import Config
from smartem_lib.config.regions import Multiresolution, Region


def _yaml_value(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else json.dumps(value, ensure_ascii=False)


def _summary(group: Group) -> str:
    return (group.__doc__ or "").partition("\n\n")[0]


def _yaml_lines(group: Group, indent: str) -> Iterator[str]:
    values = group.model_dump(mode="json")
    for name, field in type(group).model_fields.items():
        value = getattr(group, name)
        description = _summary(value) if isinstance(value, Group) else field.description
        if isinstance(value, Group) and not indent:
            yield ""
        for line in textwrap.wrap(description or "", 96 - len(indent)):
            yield f"{indent}# {line}"
        if isinstance(value, Group):
            yield f"{indent}{name}:"
            yield from _yaml_lines(value, indent + "  ")
        else:
            yield f"{indent}{name}: {_yaml_value(values[name])}".rstrip()


def as_yaml(config: Config) -> str:
    return "\n".join([f"# {Config.__doc__}", *_yaml_lines(config, ""), ""])


def _table_lines(group: Group, prefix: str) -> Iterator[str]:
    yield from (f"## {prefix[:-1] or 'General'}", "", _summary(group), "")
    yield from ("| Key | Default | Meaning |", "|---|---|---|")
    values = group.model_dump(mode="json")
    subgroups = {name: value for name, value in group if isinstance(value, Group)}
    for name, field in type(group).model_fields.items():
        if name not in subgroups:
            default = _yaml_value(values[name])
            meaning = " ".join((field.description or "").split())
            yield f"| `{name}` | {default and f'`{default}`'} | {meaning} |"
    yield ""
    if isinstance(group, Multiresolution):
        yield from _region_lines()
    for name, subgroup in subgroups.items():
        yield from _table_lines(subgroup, f"{prefix}{name}.")


def _region_lines() -> Iterator[str]:
    yield from (Region.__doc__ or "", "", "| Key | Default | Meaning |", "|---|---|---|")
    for name, field in Region.model_fields.items():
        default = "needed" if field.is_required() else _yaml_value(field.default)
        yield f"| `{name}` | {default and f'`{default}`'} | {field.description} |"
    yield ""


def key_reference() -> str:
    return "\n".join(_table_lines(Config(), ""))


_INTRODUCTION = """# Config

A project's settings are in its `config.yaml`. Keys that are left out take the defaults below, and
unknown keys are errors. `config.yaml` in this folder is the demo, and `paper.yaml` is the paper's
wafer. `snakemake --configfile FILE` lays further settings over the project's.

"""

if __name__ == "__main__":
    print(_INTRODUCTION + key_reference(), end="")
