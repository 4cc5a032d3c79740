"""What came in with an aligned stack: its segmentation, its border maps and its mask."""

from collections.abc import Iterator
from pathlib import Path

from smartem_lib.core.errors import SmartEMError
from smartem_lib.store.inventory import INVENTORIES, read_inventory

GIVEN = {"segmentation": "uint64", "borders": "uint8", "mask": "uint8"}
"""The type of each one's volume."""


def given_inventory(raw: Path, name: str) -> Path:
    """It is written last, so it also tells that the copy is whole."""
    return raw / "_given" / f"{name}.ome.zarr" / INVENTORIES / "z0000.json"


def verify_given(raw: Path, name: str) -> Iterator[str]:
    remedy = f"Restore it from a copy, or import again with --{name} into a new folder."
    try:
        damage = [file.damage(True) for file in read_inventory(given_inventory(raw, name))]
    except SmartEMError:
        damage = [f"{given_inventory(raw, name)}: is missing or damaged."]
    return (f"{problem} {remedy}" for problem in damage if problem)
