"""The release, and the software that it runs on."""

import platform
import re
import sys
from pathlib import Path

__version__ = "0.5.1"
PACKAGE = "smartem-workflow"

RESULT_CHANGED_IN = {
    "borders": "0.5.0",
    "stitch_tiles": "0.5.0",
    "cluster_graph": "0.5.0",
    "region_graph": "0.5.0",
    "homogenize": "0.5.0",
}
"""The last release in which the library changed a rule's result. Earlier ones are made anew."""


def release_number(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:3]))


def installed_versions() -> dict[str, str]:
    """By the names of the packages' folders. Reading their metadata would slow each job's start."""
    from importlib import metadata

    folders = (found for place in sys.path[::-1] for found in Path(place).glob("*-*.dist-info"))
    installed = {_key(name): version for name, version in (f.stem.rsplit("-", 1) for f in folders)}
    needed = [own for own in metadata.requires(PACKAGE) or () if "extra ==" not in own]
    names = (re.split(r"[^\w.-]", requirement)[0] for requirement in needed)
    # A GPU's build has another name, and is left out.
    versions = {name: installed[_key(name)] for name in names if _key(name) in installed}
    return {PACKAGE: __version__, "python": platform.python_version(), **versions}


def _key(package: str) -> str:
    return re.sub(r"[-_.]+", "_", package).lower()
