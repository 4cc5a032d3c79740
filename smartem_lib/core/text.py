"""Text files as people save them, in any usual encoding."""

import os
import re
import shlex
import subprocess
import unicodedata
from pathlib import Path

from smartem_lib.core.errors import SmartEMError

MAX_TEXT_BYTES = 32_000_000
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_DOS_END_OF_FILE = b"\x1a"


def read_bytes(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> bytes:
    try:
        with path.open("rb") as stream:
            content = stream.read(max_bytes + 1)
    except OSError as error:
        raise SmartEMError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    if len(content) > max_bytes:
        raise SmartEMError(
            f"{path}: is over the limit of {max_bytes / 1e6:g} MB. Check that it is the right file."
        )
    return content


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Decode a text file and give it plain line ends."""
    import chardet  # Most jobs read no text, and start sooner without it.

    content = read_bytes(path, max_bytes).rstrip(_DOS_END_OF_FILE)
    found = chardet.detect(content, max_bytes=max_bytes, include_encodings=_ENCODINGS)
    try:
        text = content.decode(found["encoding"] or "unknown")
    except (LookupError, UnicodeDecodeError) as error:
        raise SmartEMError(
            f"{path}: is not a text file that we can read. Save it as UTF-8 text (a table as CSV)."
        ) from error
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
    return unicodedata.normalize("NFC", text)


def natural_key(name: str) -> list[tuple[int, str]]:
    """Sort key that puts `tile2` before `tile10`."""
    parts = re.split(r"(\d+)", name.casefold())
    return [(int(part), "") if index % 2 else (-1, part) for index, part in enumerate(parts)]


def quoted(path: Path) -> str:
    """As a word of a command that can be pasted into a shell."""
    word = f"./{path}" if str(path).startswith("-") else str(path)
    return subprocess.list2cmdline([word]) if os.name == "nt" else shlex.quote(word)
