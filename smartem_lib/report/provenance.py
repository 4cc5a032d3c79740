"""provenance.json: all that a paper has to say of how the results were made."""

import platform
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from smartem_lib.core.errors import MEND
from smartem_lib.core.files import read_record, write_record
from smartem_lib.core.version import __version__

_PACKAGE = "smartem-workflow"


def write_provenance(path: Path, known: Mapping[str, Any], manifests: Iterable[Path]) -> None:
    versions = {_PACKAGE: __version__, "python": platform.python_version()}
    for requirement in metadata.requires(_PACKAGE) or ():
        if "extra ==" not in requirement:
            name = re.split(r"[^\w.-]", requirement)[0]
            with suppress(metadata.PackageNotFoundError):  # A GPU's build has another name.
                versions[name] = metadata.version(name)
    sections = {
        name: digest
        for manifest in manifests
        for name, digest in read_record(manifest, remedy=MEND)["sections"].items()
    }
    inputs = {"sections": sections, **known["inputs"]}
    write_record(path, {"versions": versions, **known, "inputs": inputs})
