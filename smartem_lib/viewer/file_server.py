"""Serving files to a viewer, and to no other page that is open in the same browser."""

import ipaddress
import os
import re
import socket
from collections.abc import Collection
from contextlib import suppress
from http import HTTPStatus
from http.server import SimpleHTTPRequestHandler
from typing import Any


def _is_address(name: str) -> bool:
    """A page can point a name of its own at this machine, but not an address."""
    try:
        return bool(ipaddress.ip_address(name.strip("[]")))
    except ValueError:
        return False


class FileHandler(SimpleHTTPRequestHandler):
    """Sharded Zarr needs byte ranges, and a viewer hosted elsewhere needs CORS."""

    host: str
    """The name that the server was started under."""
    other_origins: Collection[str]

    def parse_request(self) -> bool:
        if not super().parse_request():
            return False
        # Any port will do, because a tunnel may end on another.
        address, origin = self.headers.get("Host", ""), self.headers.get("Origin")
        name = re.sub(r":\d+$", "", address).casefold()
        if not (
            _is_address(name)
            or name in ("localhost", self.host.casefold(), socket.gethostname().casefold())
        ):
            self.send_error(HTTPStatus.FORBIDDEN, explain="Use the link that smartem view printed.")
            return False
        if origin not in (None, f"http://{address}", *self.other_origins):
            self.send_error(HTTPStatus.FORBIDDEN, explain="Admit this page with --allow-origin.")
            return False
        return True

    def end_headers(self) -> None:
        origin = self.headers.get("Origin") if hasattr(self, "headers") else None
        if origin and origin in self.other_origins:
            self.send_header("Access-Control-Allow-Origin", origin)
            self.send_header("Access-Control-Expose-Headers", "Content-Range, Content-Length")
        self.send_header("Vary", "Origin")
        self.send_header("Cross-Origin-Resource-Policy", "same-origin")
        self.send_header("X-Frame-Options", "DENY")
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Cache-Control", "no-cache")
        super().end_headers()

    def send_content(self, kind: str, content: bytes, status: HTTPStatus = HTTPStatus.OK) -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def do_OPTIONS(self) -> None:
        self.send_response(HTTPStatus.NO_CONTENT)
        self.send_header("Access-Control-Allow-Methods", "GET, HEAD, OPTIONS")
        self.send_header("Access-Control-Allow-Headers", "Range")
        self.end_headers()

    def do_GET(self) -> None:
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
