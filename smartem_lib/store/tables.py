"""Tables: Parquet for programs, and CSV for people."""

import json
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import parquet

from smartem_lib.core.files import check_version, replacing
from smartem_lib.store.arrays import load_arrays, save_arrays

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


def write_parts(path: Path, parts: Iterable[pd.DataFrame]) -> None:
    """One Parquet table that is never in memory whole. Each part can be read on its own."""
    version = {"PANDAS_ATTRS": json.dumps({"format_version": FORMAT_VERSION})}
    with replacing(path) as partial, ExitStack() as opened:
        writer = None
        for part in parts:
            rows = pyarrow.Table.from_pandas(part, preserve_index=False)
            if writer is None:
                schema = rows.schema.with_metadata(version)
                writer = parquet.ParquetWriter(
                    partial, schema, compression="zstd", use_dictionary=False
                )
                opened.enter_context(writer)
            if len(rows):
                writer.write_table(rows.cast(schema))


def read_parts(path: Path) -> Iterator[pd.DataFrame]:
    with _opened(path) as file:
        for number in range(file.num_row_groups):
            yield file.read_row_group(number).to_pandas()


def read_whole_runs(path: Path, column: str) -> Iterator[pd.DataFrame]:
    """In parts that never cut a run of equal values in `column`. The last part may be empty."""
    with _opened(path) as file:
        last_run = file.schema_arrow.empty_table().to_pandas()
    for part in read_parts(path):
        rows = pd.concat([last_run, part], ignore_index=True)
        is_last = rows[column].isin(rows[column].tail(1))
        last_run = rows[is_last]
        yield rows[~is_last]
    yield last_run


def load_part(path: Path, column: str, value: int) -> pd.DataFrame:
    """The rows of a table that was written with one part for each value of `column`."""
    with _opened(path) as file:
        index, groups = file.schema_arrow.get_field_index(column), range(file.num_row_groups)
        wanted = [
            n for n in groups if file.metadata.row_group(n).column(index).statistics.min == value
        ]
        return file.read_row_groups(wanted).to_pandas()


def write_grouped(path: Path, table: pd.DataFrame, column: str) -> None:
    """For `load_part`."""
    write_parts(path, [table[:0], *(part for _, part in table.groupby(column))])


def _opened(path: Path) -> parquet.ParquetFile:
    file = parquet.ParquetFile(path)
    attributes = json.loads(file.schema_arrow.metadata[b"PANDAS_ATTRS"])
    check_version(path, attributes["format_version"], FORMAT_VERSION)
    return file


def load_table(path: Path, columns: list[str] | None = None) -> pd.DataFrame:
    table = pd.read_parquet(path, columns=columns)
    check_version(path, table.attrs.pop("format_version"), FORMAT_VERSION)
    return table


def save_tables(path: Path, **tables: pd.DataFrame) -> None:
    """Several small tables of numbers, in one intermediate file."""
    columns = {
        f"{name} {column}": table[column].to_numpy()
        for name, table in tables.items()
        for column in table
    }
    save_arrays(path, **columns)


def load_tables(path: Path) -> dict[str, pd.DataFrame]:
    tables: dict[str, dict[str, np.ndarray]] = {}
    for key, values in load_arrays(path).items():
        name, column = key.split()
        tables.setdefault(name, {})[column] = values
    return {name: pd.DataFrame(columns) for name, columns in tables.items()}
