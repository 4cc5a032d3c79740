"""Commands for looking at the results and proofreading them."""

import atexit
import json
import os
import re
from functools import partial
from pathlib import Path

from smartem_lib import SmartEMError
from smartem_lib.cli.arguments import Commands, Options, command, number
from smartem_lib.core.outputs import new_output, require_new

_ID = number(1, 2**63, int)


def add_commands(commands: Commands) -> None:
    parser = command(commands, "view", view)
    parser.add_argument(
        "--port", type=number(0, 65_535, int), default=0, help="by default that of last time"
    )
    parser.add_argument("--host", default="127.0.0.1", help="address to listen on (127.0.0.1)")
    parser.add_argument(
        "--allow-origin",
        action="append",
        default=[],
        metavar="URL",
        help="let a viewer that is hosted there read the results",
    )

    parser = command(commands, "fetch-skeletons", fetch_skeletons, in_project=False)
    parser.add_argument("url", metavar="URL", help="the CATMAID server")
    parser.add_argument("--project", type=_ID, required=True, metavar="ID")
    parser.add_argument("--ids", type=_ID, nargs="+", metavar="ID", help="skeletons (all)")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.json")


def view(options: Options) -> None:
    """Serve the results, and print a link that opens them in Neuroglancer, for proofreading."""
    from smartem_lib.core.progress import log
    from smartem_lib.project.folder import Project
    from smartem_lib.review.proofreading import ViewerAddress, live_edits, snapshots_of
    from smartem_lib.viewer.server import Editing, make_server
    from smartem_lib.viewer.state import viewer_state, viewer_url

    project, origins = Project.open(options.folder), list(map(_origin, options.allow_origin))
    config, last = project.config, ViewerAddress.last(project)
    first_view = partial(
        viewer_state,
        imaging=config.imaging,
        switched_off=config.volumes_switched_off,
    )
    first_view(project.results, "")  # It refuses a project with nothing to show.
    snapshots = snapshots_of(project)
    atexit.register(snapshots.close)
    editing = Editing(
        lambda shown: live_edits(Project.open(options.folder), shown), snapshots, last.token
    )
    serve = partial(
        make_server,
        project.results,
        options.host,
        editing=editing,
        other_origins=origins,
        first_view=first_view,
    )
    try:
        server = serve(options.port or last.port)
    except SmartEMError:
        if options.port or not last.port:
            raise
        log.warning(
            "Port %d is taken, so earlier links to this project do not work now.", last.port
        )
        server = serve(0)
    with server:
        base_url = f"http://{options.host}:{server.server_port}"
        state = first_view(snapshots.folder / "results", base_url)
        last._replace(port=options.port or last.port or server.server_port).keep(project)
        print(f"Neuroglancer: {viewer_url(state | {'token': editing.token}, base_url)}")
        print(f"Report: {base_url}/report.html\nCtrl-C stops the server.", flush=True)
        server.serve_forever()


def _origin(url: str) -> str:
    if not (match := re.match(r"https?://[\w.:\[\]-]+(?=/|$)", url, re.ASCII)):
        raise SmartEMError(
            f"--allow-origin {url}: give the viewer's address, such as https://HOST."
        )
    return match[0].lower()


def fetch_skeletons(options: Options) -> None:
    """Download skeletons and their names from CATMAID. The API token comes from CATMAID_TOKEN."""
    from smartem_lib.readers.catmaid import TOKEN_VARIABLE, Catmaid

    if options.out.suffix.lower() != ".json":
        raise SmartEMError(f"{options.out}: give a name that ends in .json.")
    require_new(options.out)
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    found = Catmaid(options.url, options.project, token).skeletons(options.ids)
    with new_output(options.out) as partial:
        partial.write_text(json.dumps(found))
    print(
        f"Wrote {len(found['skeletons'])} skeletons. Set proofreading.skeletons to {options.out}."
    )
