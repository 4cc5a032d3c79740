"""Commands for proofreading with other tools."""

import json
import os
from pathlib import Path

from smartem_lib import SmartEMError
from smartem_lib.cli.arguments import Commands, Options, command, number

_ID = number(1, 2**63, int)


def add_commands(commands: Commands) -> None:
    parser = command(commands, "fetch-skeletons", fetch_skeletons, in_project=False)
    parser.add_argument("url", metavar="URL", help="the CATMAID server")
    parser.add_argument("--project", type=_ID, required=True, metavar="ID")
    parser.add_argument("--ids", type=_ID, nargs="+", metavar="ID", help="skeletons (all)")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.json")


def fetch_skeletons(options: Options) -> None:
    """Download skeletons and their names from CATMAID. The API token comes from CATMAID_TOKEN."""
    from smartem_lib.core.files import write_bytes
    from smartem_lib.readers.catmaid import TOKEN_VARIABLE, Catmaid

    if options.out.suffix.lower() != ".json":
        raise SmartEMError(f"{options.out}: give a name that ends in .json.")
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    found = Catmaid(options.url, options.project, token).skeletons(options.ids)
    write_bytes(options.out, json.dumps(found).encode())
    print(
        f"Wrote {len(found['skeletons'])} skeletons. Set proofreading.skeletons to {options.out}."
    )
