"""Taking one channel, whether the channels are files of their own or share a file."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path

from smartem_lib.core.progress import log
from smartem_lib.readers.containers.formats import stacks_in
from smartem_lib.readers.images import Page, chosen_channel, pages_of

CHANNEL_IN_NAME = re.compile(
    r"(?<![a-z])(?:(?:ch|chan|channel|det|detector)[ _-]?\d+"
    r"|inlens|se2?|sesi|esb|bs[de]|cbs|abs|etd|tld|ice)(?![a-z\d])",
    re.IGNORECASE,
)


def channel_in_name(name: str) -> str:
    return " ".join(CHANNEL_IN_NAME.findall(name))


def detector_of(path: Path) -> str:
    return next(iter(stacks_in(path).values())).header.detector or ""


def detectors_as_channels(files: Sequence[Path]) -> dict[Path, str]:
    """For sections whose names do not tell. A run may also have changed its detector once."""
    detectors = {path: detector_of(path) for path in files}
    counts = Counter(detectors.values())
    changes = sum(before != after for before, after in pairwise(detectors.values()))
    if changes == 1 and len(set(counts.values())) > 1:
        log.warning("The detector changes within the series: %s.", " and ".join(counts))
        return dict.fromkeys(files, "")
    return detectors


def one_channel(source: Path, channels: Mapping[Path, str], wanted: str | None) -> list[Page]:
    """The pages of the wanted channel. `channels` has each file's, by its name or header."""
    files, names = list(channels), sorted(set(channels.values()))
    if len(names) > 1:
        chosen = chosen_channel(source, [name or "unnamed" for name in names], wanted)
        log.info("Channel: %s, of %s.", chosen, ", ".join(names))
        return pages_of([path for path in files if (channels[path] or "unnamed") == chosen])
    stacks = stacks_in(files[0])
    if wanted and len(stacks) == 1 and wanted.casefold() == names[0].casefold():
        wanted = None
    images = [name for name, stack in stacks.items() if not stack.holds_labels]
    if wanted is None and len(images) == 1 < len(stacks):
        wanted = images[0]
    pages = pages_of(files, wanted)
    if len(stacks) > 1:
        log.info("Channel: %s, of %s.", pages[0].channel, ", ".join(stacks))
    return pages
