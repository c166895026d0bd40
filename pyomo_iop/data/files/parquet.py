"""Read the wanted columns of a Parquet file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pyomo_iop._optional import require
from pyomo_iop.data.files.containers import too_large
from pyomo_iop.data.names import find_columns
from pyomo_iop.errors import DataError, IOPError

_CELL_BYTES = 8  # a float, or a reference to a label


def is_parquet(raw: bytes) -> bool:
    """Text too can start with Parquet's four letters, but does not go on with a page's header."""
    return raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or raw[4:5] == b"\x15")


def read_parquet(raw: bytes, source: str, wanted: Sequence[Any], max_bytes: int) -> pd.DataFrame:
    """Return the wanted columns, under the file's own names."""
    parquet = require(
        "pyarrow.parquet",
        f"reading {source} needs pyarrow, the extra 'parquet': run pip install pyarrow, or save "
        "the table as CSV",
    )
    import pyarrow

    try:
        file = parquet.ParquetFile(pyarrow.BufferReader(raw))
        schema = file.schema_arrow
        counted = _counted_index(schema, file.metadata.num_rows)
        header = [*schema.names, *counted]
        found = [header[j] for j in dict.fromkeys(find_columns(wanted, header, source))]
        names = [name for name in found if name not in counted]
        for name in names:
            if pyarrow.types.is_nested(kind := schema.field(name).type):
                raise DataError(f"column {name!r} of {source} must hold single values, got {kind}")
        size = _CELL_BYTES * file.metadata.num_rows * (len(found) - len(names))
        if size + _unpacked_size(file.metadata, names) > max_bytes:
            raise too_large(source, max_bytes)
        # As a dictionary, a label is held once however many rows repeat it.
        file = parquet.ParquetFile(pyarrow.BufferReader(raw), read_dictionary=names)
        table = file.read(names, use_threads=False)
        # Beside a null, whole numbers would become floats, and long ones would merge.
        exact = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
        frame = table.to_pandas(ignore_metadata=True, use_threads=False, types_mapper=exact.get)
        return frame.assign(**{name: counted[name] for name in found if name in counted})
    except (IOPError, MemoryError):
        raise
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise DataError(f"{source} is not a readable Parquet file: {error}") from error


def _counted_index(schema: Any, rows: int) -> dict[str, range]:
    """Return a named index that counts evenly: pandas stores only its ends and its step."""
    try:
        (level,) = schema.pandas_metadata["index_columns"]
        name, values = level["name"], range(level["start"], level["stop"], level["step"])
    except (KeyError, TypeError, ValueError):  # not written by pandas, or no such index
        return {}
    # Another program may have taken rows out, and passed the description on.
    usable = name is not None and str(name) not in schema.names and len(values) == rows
    return {str(name): values} if usable else {}


def _unpacked_size(metadata: Any, names: list[str]) -> int:
    """A run of equal values packs into a few bytes even before compression, so count cells too."""
    size = 0
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            if column.path_in_schema in names:
                size += max(column.total_uncompressed_size, _CELL_BYTES * column.num_values)
    return size
