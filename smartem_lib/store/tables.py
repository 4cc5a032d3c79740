"""Tables: Parquet for programs, and CSV for people."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
from pandas.api import types
from pyarrow import parquet

from smartem_lib.core.errors import MEND, SmartEMError
from smartem_lib.core.files import check_version, file_stamp, replacing
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.columns import Columns, Kind

FORMAT_VERSION = 1
_FORMULA_START = r"^(?=[=+\-@\t\r])(?![+-][\d.,]*\d(?:[eE][+-]?\d+)?\Z)"
_LARGEST = {Kind.ID: 2**64 - 1, Kind.COUNT: 2**63 - 1}
_LARGEST_EXACT_FLOAT = 2**53


def write_table(path: Path, table: pd.DataFrame, digits: int = 7) -> Path:
    table = table.copy(deep=False)
    with replacing(path) as partial:
        if path.suffix == ".parquet":
            table.attrs = {"format_version": FORMAT_VERSION}
            table.to_parquet(partial, index=False, compression="zstd", write_page_checksum=True)
        else:
            # An apostrophe keeps a spreadsheet from running someone's text as a formula.
            for column in table.select_dtypes("str"):
                text = table[column].astype(object)
                table[column] = text.replace(_FORMULA_START, "'", regex=True)
            table.to_csv(partial, index=False, float_format=f"%.{digits}g", lineterminator="\n")
    return path


def publish_table(path: Path, table: pd.DataFrame) -> None:
    """In both formats, whatever suffix `path` has. Neurons are signed, unless they need 64 bits."""
    for column in table.columns.intersection(["neuron", "pre", "post"]):
        if not (table[column] >= 2**63).any():
            table = table.astype({column: np.int64})
    for suffix in (".parquet", ".csv"):
        write_table(path.with_suffix(suffix), table)


def write_parts(
    path: Path, parts: Iterable[pd.DataFrame], remarks: Mapping[str, str] | None = None
) -> Path:
    """One Parquet table that is never in memory whole. Each part can be read on its own."""
    metadata = {"PANDAS_ATTRS": json.dumps({"format_version": FORMAT_VERSION}), **(remarks or {})}
    with replacing(path) as partial, ExitStack() as opened:
        writer = None
        for part in parts:
            rows = pyarrow.Table.from_pandas(part, preserve_index=False)
            if writer is None:
                schema = rows.schema.with_metadata(metadata)
                writer = parquet.ParquetWriter(
                    partial,
                    schema,
                    compression="zstd",
                    use_dictionary=False,
                    write_page_checksum=True,
                )
                opened.enter_context(writer)
            if len(rows):
                writer.write_table(rows.cast(schema))
    return path


def write_grouped(path: Path, table: pd.DataFrame, column: str) -> Path:
    """With one part for each value of `column`, for `load_part`."""
    return write_parts(path, [table[:0], *(part for _, part in table.groupby(column))])


def column_error(path: Path, column: str, problem: str) -> SmartEMError:
    return SmartEMError(
        f"{path}: the column '{column}' {problem}. Change the rule that writes it, as "
        "docs/files.md describes."
    )


def conformed(path: Path, table: pd.DataFrame, columns: Columns | None) -> pd.DataFrame:
    """With our types in these columns, whichever ones the file's writer chose. Others stay."""
    if columns and set(table.index.names) & set(columns):
        table = table.reset_index()
    for name, kind in (columns or {}).items():
        if name not in table:
            raise column_error(path, name, f"is missing. It has {', '.join(map(str, table))}")
        if (values := _as_kind(table[name], kind)) is None:
            raise column_error(path, name, f"must hold {kind.value} in every row")
        table[name] = values
    return table


def _as_kind(values: pd.Series, kind: Kind) -> pd.Series | np.ndarray | None:
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Series(np.asarray(values))
    if kind is Kind.TEXT:
        return values.astype(object).fillna("").astype(str)
    if kind is Kind.FLAG:
        return values.to_numpy(bool) if values.isin([True, False]).all() else None
    is_number = types.is_numeric_dtype(values) and not types.is_bool_dtype(values)
    if not (is_number or values.isna().all()):
        return None
    if kind is Kind.NUMBER_IF_KNOWN:
        return values.to_numpy(float, na_value=np.nan)
    if values.isna().any():
        return None
    numbers = values.to_numpy() if len(values) else np.empty(0, np.int64)
    if not np.isfinite(numbers).all():
        return None
    if kind is Kind.NUMBER:
        return numbers
    is_float = numbers.dtype.kind == "f"
    largest = _LARGEST_EXACT_FLOAT if is_float else _LARGEST[kind]
    if numbers.min(initial=0) < 0 or int(numbers.max(initial=0)) > largest:
        return None
    whole = numbers.astype(np.uint64 if kind is Kind.ID else np.int64, copy=False)
    return None if is_float and (whole != numbers).any() else whole


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, pyarrow.ArrowException) as error:
        state = f"no whole table ({error})" if path.exists() else "missing"
        raise SmartEMError(f"{path}: is {state}. {MEND}") from error


class _Footer:
    """What a Parquet file says of its parts. With one for each section, that is much to read."""

    def __init__(self, path: Path) -> None:
        self.metadata = parquet.read_metadata(path)
        self.parts = range(self.metadata.num_row_groups)
        self.remarks = self.metadata.metadata or {}
        self.bounds = cache(self._bounds)
        attributes = json.loads(self.remarks.get(b"PANDAS_ATTRS", "{}"))
        check_version(path, attributes.get("format_version", 1), FORMAT_VERSION)

    def _bounds(self, *keys: str) -> list[tuple[float, float]]:
        """For each part, what the largest of these columns lies between."""
        indices = [n for n, name in enumerate(self.metadata.schema.names) if name in keys]
        bounds = []
        for part in map(self.metadata.row_group, self.parts):
            known = [part.column(index).statistics for index in indices]
            if known and all(s and s.has_min_max and isinstance(s.min, int) for s in known):
                bounds.append((max(s.min for s in known), max(s.max for s in known)))
            else:
                bounds.append((-np.inf, np.inf))
        return bounds


def _footer(path: Path) -> _Footer:
    with _reading(path):
        return _cached_footer(path, file_stamp(path))


@lru_cache(maxsize=4)
def _cached_footer(path: Path, _stamp: object) -> _Footer:
    return _Footer(path)


def remark(path: Path, name: str) -> str | None:
    """As `write_parts` stored it."""
    value = _footer(path).remarks.get(name.encode())
    return value and value.decode()


def row_count(path: Path) -> int:
    return int(_footer(path).metadata.num_rows)


def _load_parts(path: Path, parts: Iterable[int], columns: Columns | None) -> pd.DataFrame:
    metadata = _footer(path).metadata
    with (
        _reading(path),
        parquet.ParquetFile(path, metadata=metadata, page_checksum_verification=True) as file,
    ):
        table = file.read_row_groups(list(parts), use_threads=False).to_pandas(use_threads=False)
    table.attrs = {}
    return conformed(path, table, columns).reset_index(drop=True)


def load_table(path: Path, columns: Columns | None = None) -> pd.DataFrame:
    """A table that lacks one of `columns`, or has other values there, is refused."""
    if path.suffix != ".csv":
        return _load_parts(path, _footer(path).parts, columns)
    texts = [name for name, kind in (columns or {}).items() if kind is Kind.TEXT]
    with _reading(path):
        table = pd.read_csv(path, converters=dict.fromkeys(texts, str))
    return conformed(path, table, columns)


def read_parts(path: Path, columns: Columns | None = None) -> Iterator[pd.DataFrame]:
    for number in _footer(path).parts:
        yield _load_parts(path, [number], columns)


def read_whole_runs(path: Path, columns: Columns, by: str) -> Iterator[pd.DataFrame]:
    """In parts that never cut a run of equal values in one column. The last may be empty."""
    last_run = _load_parts(path, [], columns)
    for part in read_parts(path, columns):
        rows = pd.concat([last_run, part], ignore_index=True)
        is_last = rows[by].isin(rows[by].tail(1))
        last_run = rows[is_last]
        yield rows[~is_last]
    yield last_run


def load_part(path: Path, column: str, value: int) -> pd.DataFrame:
    return load_range(path, None, [column], value, value)


def load_range(
    path: Path, columns: Columns | None, keys: Sequence[str], low: int, high: int
) -> pd.DataFrame:
    """The rows whose largest of `keys` is from `low` to `high`. Other parts are not even read."""
    bounds = _footer(path).bounds(*keys)
    parts = [n for n, (least, most) in enumerate(bounds) if least <= high and most >= low]
    table = _load_parts(path, parts, columns)
    largest = np.maximum.reduce([table[key].to_numpy() for key in keys])
    return table[(largest >= low) & (largest <= high)].reset_index(drop=True)


def save_tables(path: Path, **tables: pd.DataFrame) -> Path:
    """Several small tables of numbers, in one intermediate file."""
    columns = {
        f"{name} {column}": table[column].to_numpy()
        for name, table in tables.items()
        for column in table
    }
    return save_arrays(path, **columns)


def load_tables(path: Path) -> dict[str, pd.DataFrame]:
    tables: dict[str, dict[str, np.ndarray]] = {}
    for key, values in load_arrays(path).items():
        name, column = key.split()
        tables.setdefault(name, {})[column] = values
    return {name: pd.DataFrame(columns) for name, columns in tables.items()}
