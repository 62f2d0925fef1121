"""Parquet files, through the optional package pyarrow."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from gateway.errors import BadInput, reason

_CELLS_IN_BATCH = 200_000


def arrow(path: Path) -> Any:
    """The package, which `path` needs."""
    try:
        import pyarrow.csv
        import pyarrow.parquet
    except ImportError:
        raise BadInput(
            f"{path}: a Parquet file needs the package pyarrow; use CSV, or install it with "
            "`pip install pyarrow`"
        ) from None
    return pyarrow


def parquet_rows(path: Path, content: Path) -> Iterator[Sequence[object]]:
    """The names, and then each row."""
    pyarrow = arrow(path)

    def values(column: Any) -> Any:
        if pyarrow.types.is_timestamp(column.type):  # Python has no nanoseconds
            column = column.cast(pyarrow.timestamp("us", column.type.tz), safe=False)
        elif pyarrow.types.is_duration(column.type):
            column = column.cast(pyarrow.duration("us"), safe=False)
        return column.to_pylist()

    try:
        with content.open("rb") as file:
            source = pyarrow.parquet.ParquetFile(file)
            names = source.schema_arrow.names
            yield (
                [] if all(map(str.isdigit, names)) else names
            )  # pandas numbers the columns that have no name
            for batch in source.iter_batches(_CELLS_IN_BATCH // len(names) + 1, use_threads=False):
                yield from zip(*map(values, batch.columns), strict=True)
    except Exception as error:  # a damaged file raises anything
        why = reason(error).partition("\n")[0][:200]
        raise BadInput(f"{path}: cannot be read as Parquet ({why}); export it again, or as CSV") from None


def write_parquet(path: Path, table: IO[bytes], kinds: dict[str, str], out: IO[bytes]) -> None:
    """From a CSV `table` whose columns are each a `number`, `text`, `time` or `zoned time`."""
    pyarrow = arrow(path)
    types = {"number": pyarrow.float64(), "text": pyarrow.string(), "time": pyarrow.timestamp("us")}
    types["zoned time"] = pyarrow.timestamp("us", "UTC")
    options = pyarrow.csv.ConvertOptions(
        column_types={name: types[kind] for name, kind in kinds.items()}, null_values=[""]
    )
    reading = pyarrow.csv.ReadOptions(use_threads=False, block_size=1 << 24)
    with (
        pyarrow.csv.open_csv(table, reading, convert_options=options) as batches,
        pyarrow.parquet.ParquetWriter(out, batches.schema) as writer,
    ):
        for batch in batches:
            writer.write_batch(batch)
