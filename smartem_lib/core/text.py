"""Text files as people save them, in any usual encoding."""

import codecs
import os
import re
import shlex
import subprocess
import unicodedata
from pathlib import Path

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import log

MAX_TEXT_BYTES = 32_000_000
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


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
    content = read_bytes(path, max_bytes)
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:200].count(0) > len(content[:200]) / 3:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")
        if "\0" not in text:
            log.warning("%s: is not UTF-8, so it is read as Windows-1252.", path)
    if "\0" in text:
        raise SmartEMError(f"{path}: is not a text file. Save it as UTF-8 text (a table as CSV).")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    return unicodedata.normalize("NFC", text)


def natural_key(name: str) -> list[tuple[int, str]]:
    """Sort key that puts `tile2` before `tile10`."""
    parts = re.split(r"(\d+)", name.casefold())
    return [(int(part), "") if index % 2 else (-1, part) for index, part in enumerate(parts)]


def quoted(path: Path) -> str:
    """As a word of a command that can be pasted into a shell."""
    word = f"./{path}" if str(path).startswith("-") else str(path)
    return subprocess.list2cmdline([word]) if os.name == "nt" else shlex.quote(word)
