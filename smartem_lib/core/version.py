"""The release, and the software that it runs on."""

import platform
import re
from contextlib import suppress

__version__ = "0.5.0"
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
    from importlib import metadata

    versions = {PACKAGE: __version__, "python": platform.python_version()}
    for requirement in metadata.requires(PACKAGE) or ():
        if "extra ==" not in requirement:
            name = re.split(r"[^\w.-]", requirement)[0]
            with suppress(metadata.PackageNotFoundError):  # A GPU's build has another name.
                versions[name] = metadata.version(name)
    return versions
