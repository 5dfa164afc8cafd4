"""A pandas ``DataFrame`` or a Parquet file as a table."""

import io
import json
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from evaluation.history.reading import containers
from evaluation.history.reading.coded import Coded, numbered
from evaluation.history.reading.sources.typed import NESTED, cell_of
from evaluation.history.reading.table import Table, as_pool
from perish_env.errors import require

if TYPE_CHECKING:
    import pandas

Values: TypeAlias = "pandas.Series | pandas.Index"
_SECONDS_A_DAY = 86_400
_FEW_COLUMNS = 20
_MOST_DIGITS = 76
_USUAL_DAYS = 2_000
_EARLIEST_COMPACT_DATE = 19_000_101


def from_parquet(content: bytes) -> Table:
    """With the index that pandas stored in it."""
    arrow = require("pyarrow", "data")
    parquet = require("pyarrow.parquet", "data")
    try:
        about = parquet.read_metadata(io.BytesIO(content))
        containers.check_cells(about.num_rows * about.num_columns)
        groups = range(about.num_row_groups)
        sizes = [about.row_group(group).total_byte_size for group in groups]
        containers.check_unpacked(sum(sizes), containers.MAX_UNPACKED_BYTES)
        # Text stays a dictionary, or a long name in every row could unpack to any size.
        chunks = [about.row_group(group).column(place) for group in groups for place in range(about.num_columns)]
        delta_coded = {chunk.path_in_schema for chunk in chunks if any("DELTA" in name for name in chunk.encodings)}
        paths = {chunk.path_in_schema for chunk in chunks} - delta_coded
        file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=list(paths))
        stored = file.read(use_threads=False)
        for place, field in enumerate(stored.schema):
            if arrow.types.is_nested(field.type):
                stored = stored.set_column(place, field.name, arrow.repeat(NESTED, len(stored)).dictionary_encode())
            elif arrow.types.is_decimal(field.type):
                wide = stored[place].cast(arrow.decimal256(_MOST_DIGITS, field.type.scale))
                stored = stored.set_column(place, field.name, wide.dictionary_encode())
        # As floats, which gaps would make of them, long codes would lose their last digits.
        frame = _without_types_of_pandas(stored).to_pandas(
            use_threads=False, integer_object_nulls=True, date_as_object=False
        )
    except (OSError, arrow.ArrowException) as error:
        raise ValueError(f"it is not a sound Parquet file ({error}): save it again") from None
    return from_frame(frame)


def _without_types_of_pandas(stored: Any) -> Any:
    """They no longer fit the columns that were read as dictionaries. The index and the labels stay."""
    about = stored.schema.pandas_metadata
    if about is None:
        return stored
    about["columns"] = [column | {"numpy_type": "object"} for column in about["columns"]]
    return stored.replace_schema_metadata({"pandas": json.dumps(about)})


def from_frame(frame: "pandas.DataFrame | pandas.Series") -> Table:
    """A row for each level of the labels, and a column for each level of the index that says anything."""
    pandas = require("pandas", "data")
    if isinstance(frame, pandas.Series):
        frame = frame.to_frame("" if frame.name is None else frame.name)
    if not isinstance(frame, pandas.DataFrame):
        raise TypeError(f"sales must be a file's path or a pandas DataFrame, not {frame!r:.60}")
    columns = [(level.name, level) for level in _index_levels(frame)]
    columns += list(frame.items())
    containers.check_cells(len(frame) * len(columns))

    label_rows = frame.columns.nlevels
    codes = np.empty((label_rows + len(frame), len(columns)), np.int32, order="F")
    pool: list[str] = []
    clocks = {}
    for place, (label, values) in enumerate(columns):
        codes[:label_rows, place] = len(pool) + np.arange(label_rows)
        pool += _labels(label, label_rows)
        if values.dtype.kind == "M":
            cells, clock = _timestamps(pandas.DatetimeIndex(values))
            clocks[place] = Coded(np.concatenate([np.zeros(label_rows, np.int32), clock.codes]), clock.texts)
        else:
            cells = _cells(values)
        codes[label_rows:, place] = len(pool) + cells.codes
        pool += cells.texts
    if len(columns) > _FEW_COLUMNS:  # Their texts are mostly the same, and each is to be parsed once.
        merged, distinct = numbered((type(cell), cell) for cell in pool)
        codes = merged[codes]
        pool = [cell for _, cell in distinct]
    return Table(codes, as_pool(pool), label_rows=label_rows, clocks=clocks)


def _index_levels(frame: "pandas.DataFrame") -> list["pandas.Index"]:
    """Without those that are columns too, and without an index that only numbers the rows."""
    index = frame.index
    if index.nlevels == 1 and index.name is None and index.dtype.kind in "iu":
        return [index] if len(index) and index.min() >= _EARLIEST_COMPACT_DATE else []
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    return [level for level in levels if level.name not in list(frame.columns)]


def _labels(label: Hashable, levels: int) -> list[str]:
    if levels > 1 and isinstance(label, tuple):
        return [cell_of(part) for part in label]
    parts = label if isinstance(label, tuple) else (label,)
    heading = cell_of(label) if len(parts) == 1 else " ".join(map(cell_of, parts))
    return [""] * (levels - 1) + [heading]


def _cells(values: Values) -> Coded:
    pandas = require("pandas", "data")
    if isinstance(values.dtype, pandas.CategoricalDtype):
        return Coded(values.array.codes.astype(np.int32) + 1, ["", *map(cell_of, values.array.categories)])
    try:
        codes, distinct = pandas.factorize(values)
    except (TypeError, NotImplementedError):  # Lists and the like cannot be compared.
        codes, distinct = pandas.factorize(values.astype(object).map(_single))
    if values.dtype.kind == "f":
        distinct = np.asarray(distinct)  # A float32 then keeps its own digits: 0.1, and not 0.10000000149.
    return Coded(codes + 1, ["", *map(cell_of, distinct)])


def _single(value: Any) -> Any:
    return value if require("pandas", "data").api.types.is_scalar(value) else NESTED


def _timestamps(stamps: "pandas.DatetimeIndex") -> tuple[Coded, Coded]:
    """The days, and the times with their offsets. Text is made of the distinct ones alone."""
    pandas = require("pandas", "data")
    local = stamps.tz_localize(None).to_numpy()
    dates = local.astype("datetime64[D]")
    places, distinct_days = pandas.factorize(dates.view(np.int64), size_hint=_USUAL_DAYS)
    texts = np.datetime_as_string(distinct_days.view(dates.dtype)).tolist()
    days = Coded(places, ["" if text == "NaT" else text for text in texts])

    is_known = ~np.isnat(local)
    clock_codes = np.zeros(len(local), np.int32)
    if stamps.tz is None and not (local > dates).any():
        return days, Coded(clock_codes, [""])
    seconds = (local - dates)[is_known] // np.timedelta64(1, "s")
    offsets = np.zeros_like(seconds)
    if stamps.tz is not None:
        offsets = (local - stamps.tz_convert(None).to_numpy())[is_known] // np.timedelta64(1, "m")
    places, distinct_clocks = pandas.factorize(offsets * _SECONDS_A_DAY + seconds)
    clock_codes[is_known] = places + 1
    distinct_offsets, distinct_seconds = np.divmod(distinct_clocks, _SECONDS_A_DAY)
    zones = {offset: "" if stamps.tz is None else _zone(offset) for offset in set(distinct_offsets.tolist())}
    on_the_first_day = np.datetime_as_string(distinct_seconds.astype("datetime64[s]")).tolist()
    texts = [
        f" {text.partition('T')[2]}{zones[offset]}"
        for text, offset in zip(on_the_first_day, distinct_offsets.tolist(), strict=True)
    ]
    return days, Coded(clock_codes, ["", *texts])


def _zone(offset: int) -> str:
    hours, minutes = divmod(abs(offset), 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"
