"""A config as commented YAML, and the manual's table of keys. Both come from the model."""

import ast
import inspect
import json
from collections.abc import Iterator
from itertools import pairwise

from smartem_lib.config.group import Group
from smartem_lib.config.imaging import AUTO, Imaging
from smartem_lib.config.model import Config
from smartem_lib.config.regions import Multiresolution, Region

_SHOWN = {
    "format_version": "leave this as it is",
    "wafer.sroi": "the file that says where the sections lie",
    "wafer.sections": "image only this many; empty for all",
    "wafer.grid": "tiles for each section, as rows x columns",
    "wafer.overlap": "the share of a tile that its neighbour covers too",
    "wafer.section_nm": "section thickness",
    "imaging.tile_width_px": "nothing under imaging can change once raw/ holds scans",
    "imaging.tile_height_px": "frame height",
    "imaging.pixel_nm": "pixel size",
    "imaging.scan_dwell_ns": "the first scan, of the whole tile; auto measures the microscope",
    "imaging.quality_ns": "aim to be as good as one scan of this dwell",
    "imaging.rescan_dwell_ns": "the rescans",
    "imaging.rescan_rate": "the largest share that is rescanned; 0 for a uniform scan",
    "imaging.rounds": "rescans for each tile",
    "microscope.driver": "simulator, autoscript, obi, or none for imported tiles",
    "microscope.allow_hardware": "must be true before a real microscope is used",
    "microscope.host": "the address of the microscope's server",
    "borders.model": "your own network for cell borders; empty for the starter",
    "align.bad_sections": "names of sections to leave out",
    "agglomerate.threshold": "higher gives more splits, and lower more merges",
    "synapses.enabled": "whether to look for synapses",
    "proofreading.edits": "the viewer sets this at your first edit",
}


def _yaml_value(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if value == AUTO:
        return AUTO
    return "" if value is None else json.dumps(value, ensure_ascii=False)


def _summary(group: Group) -> str:
    return " ".join((group.__doc__ or "").partition("\n\n")[0].split())


def _yaml_lines(group: Group, prefix: str) -> Iterator[str]:
    values, indent = group.model_dump(mode="json"), "  " * prefix.count(".")
    for name, field in type(group).model_fields.items():
        value = getattr(group, name)
        if isinstance(value, Group):
            if lines := list(_yaml_lines(value, f"{prefix}{name}.")):
                yield from (f"{indent}{name}:", *lines)
        elif isinstance(group, Imaging) and group.is_auto and name in ("rescan_dwell_ns", "rounds"):
            continue
        elif hint := _SHOWN.get(prefix + name):
            yield f"{indent}{name}: {_yaml_value(values[name])}".ljust(26) + f"  # {hint}"
        elif value != field.default:
            yield f"{indent}{name}: {_yaml_value(values[name])}".rstrip()


def as_yaml(config: Config) -> str:
    """The keys that a newcomer must see, and any other that is not at its default."""
    heading = "# Paths start from this folder. The manual's config/README.md lists every other key."
    return "\n".join([heading, *_yaml_lines(config, ""), ""])


def _meanings(group: type[Group]) -> dict[str, str]:
    """The text below each field. If pydantic read them, every command would start later."""
    (definition,) = ast.parse(inspect.getsource(group)).body
    return {
        ast.unparse(field.target): " ".join(ast.literal_eval(text.value).split())
        for field, text in pairwise(ast.iter_child_nodes(definition))
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def _table_lines(group: Group, prefix: str) -> Iterator[str]:
    yield from (f"## {prefix[:-1] or 'General'}", "", _summary(group), "")
    yield from ("| Key | Default | Meaning |", "|---|---|---|")
    values = group.model_dump(mode="json")
    subgroups = {name: value for name, value in group if isinstance(value, Group)}
    for name, meaning in _meanings(type(group)).items():
        if name in values and name not in subgroups:
            default = _yaml_value(values[name])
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
        yield f"| `{name}` | {default and f'`{default}`'} | {_meanings(Region)[name]} |"
    yield ""


def key_reference() -> str:
    return "\n".join(_table_lines(Config(), ""))


_INTRODUCTION = """# Config

A project's settings are in its `config.yaml`. Keys that are left out take the defaults below, and
unknown keys are errors. `config.yaml` in this folder is the demo, and `paper.yaml` is the paper's
wafer. For one `smartem run`, `--config agglomerate.threshold=0.9` or `--configfile FILE` lays
further settings over the project's.

"""

if __name__ == "__main__":
    print(_INTRODUCTION + key_reference(), end="")
