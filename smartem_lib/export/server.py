"""A local web server for results/, with the Neuroglancer viewer itself."""

import importlib.util
import os
import re
import time
from contextlib import suppress
from http import HTTPStatus
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from smartem_lib.core.errors import SmartEMError

# The viewer that the neuroglancer package ships starts only under a path of this form.
VIEWER_PATH = "/v/smartem/"
_EVENTS_PATH = "/events/smartem"
# If starting up and restoring an annotation layer together take over 0.4 s, the viewer drops a
# layer. So it gets the link's state once it has started.
_LATE_STATE = b"""<script>
const wanted = JSON.parse(decodeURIComponent(location.hash.slice(2)));
history.replaceState(null, "", "#");
addEventListener("load", () => setTimeout(() => viewer.state.restoreState(wanted), 600));
</script>"""


def _viewer_folder() -> str:
    # Found without importing the package, which takes seconds.
    package = importlib.util.find_spec("neuroglancer")
    if not package or not package.origin:
        raise SmartEMError("The viewer is missing. Install it with `pip install neuroglancer`.")
    return str(Path(package.origin).parent / "static" / "client")


def make_server(results: Path, host: str, port: int) -> ThreadingHTTPServer:
    viewer = _viewer_folder()

    class Handler(_RangeHandler):
        def translate_path(self, path: str) -> str:
            in_viewer = path.startswith(VIEWER_PATH)
            self.directory = viewer if in_viewer else str(results)
            return super().translate_path(path.removeprefix(VIEWER_PATH))

        def do_GET(self) -> None:
            if self.path != VIEWER_PATH:
                return super().do_GET()
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", "text/html; charset=utf-8")
            self.end_headers()
            page = Path(viewer, "index.html").read_bytes()
            self.wfile.write(page.replace(b"<head>", b"<head>" + _LATE_STATE, 1))
            return None

    try:
        return ThreadingHTTPServer((host, port), Handler)
    except (OSError, OverflowError) as error:
        raise SmartEMError(
            f"Cannot listen on {host}:{port} ({error}). Choose another --port."
        ) from error


class _RangeHandler(SimpleHTTPRequestHandler):
    """Sharded Zarr needs byte ranges, and a viewer hosted elsewhere needs CORS."""

    def end_headers(self) -> None:
        self.send_header("Access-Control-Allow-Origin", "*")
        self.send_header("Access-Control-Expose-Headers", "Content-Range, Content-Length")
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Cache-Control", "no-cache")
        super().end_headers()

    def do_OPTIONS(self) -> None:
        self.send_response(HTTPStatus.NO_CONTENT)
        self.send_header("Access-Control-Allow-Methods", "GET, HEAD, OPTIONS")
        self.send_header("Access-Control-Allow-Headers", "Range")
        self.end_headers()

    def _hold_event_stream(self) -> None:
        """Without an open event stream, the viewer shows a warning. It gets no events."""
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", "text/event-stream")
        self.end_headers()
        while True:
            self.wfile.write(b":\n\n")
            time.sleep(5)

    def do_GET(self) -> None:
        if self.path.startswith(_EVENTS_PATH):
            return self._hold_event_stream()
        wanted = re.fullmatch(r"bytes=(\d{0,18})-(\d{0,18})", self.headers.get("Range", ""))
        path = self.translate_path(self.path)
        if not wanted or not any(wanted.groups()) or not os.path.isfile(path):
            return super().do_GET()
        size, (first, last) = os.path.getsize(path), wanted.groups()
        start = int(first) if first else max(size - int(last), 0)
        end = min(int(last) + 1, size) if first and last else size
        if start >= end:
            return self.send_error(HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE)
        self.send_response(HTTPStatus.PARTIAL_CONTENT)
        self.send_header("Content-Range", f"bytes {start}-{end - 1}/{size}")
        self.send_header("Content-Length", str(end - start))
        self.end_headers()
        with open(path, "rb") as file:
            self.connection.sendfile(file, start, end - start)
        return None

    def handle(self) -> None:
        with suppress(ConnectionError):  # The viewer cancels requests whenever the view moves.
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """A viewer makes thousands of requests, so they are not logged."""
