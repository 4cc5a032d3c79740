"""Tables: Parquet for programs, and CSV for people."""

from pathlib import Path

import pandas as pd

from smartem_lib.core.files import check_version, replacing

FORMAT_VERSION = 1
_FORMULA_START = r"^(?=[=+\-@\t\r])"


def write_table(path: Path, table: pd.DataFrame) -> None:
    table = table.copy(deep=False)
    with replacing(path) as partial:
        if path.suffix == ".parquet":
            table.attrs = {"format_version": FORMAT_VERSION}
            table.to_parquet(partial, index=False, compression="zstd")
            return
        # An apostrophe keeps a spreadsheet from running someone's text as a formula.
        for column in table.select_dtypes("str"):
            table[column] = table[column].astype(object).replace(_FORMULA_START, "'", regex=True)
        table.to_csv(partial, index=False, float_format="%.7g", lineterminator="\n")


def publish_table(stem: Path, table: pd.DataFrame) -> None:
    """In both formats, whatever suffix `stem` has."""
    for suffix in (".parquet", ".csv"):
        write_table(stem.with_suffix(suffix), table)


def load_table(path: Path) -> pd.DataFrame:
    table = pd.read_parquet(path)
    check_version(path, table.attrs.pop("format_version"), FORMAT_VERSION)
    return table
