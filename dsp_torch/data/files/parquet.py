"""A Parquet file as a DataFrame."""

from pathlib import Path

import pandas as pd

from dsp_torch.data.checks.limits import (
    MAX_TEXT_BYTES,
    check_file,
    check_memory,
    check_unpacked,
)
from dsp_torch.data.files.engines import BYTES_PER_CELL, engine

_LONG_CELL = 200  # Bytes. Short cells may well repeat so often that a file shrinks past any ratio.


def read_parquet(path: Path) -> pd.DataFrame:
    check_file(path, MAX_TEXT_BYTES)
    with engine("Parquet", "parquet"):
        from pyarrow import compute, parquet

        about, schema = parquet.read_metadata(path), parquet.read_schema(path)
    cells, mend = about.num_rows * about.num_columns, "split the file, or keep fewer columns"
    check_memory(cells * BYTES_PER_CELL, f"its {about.num_rows:,} rows", mend)

    def check(size: int) -> None:
        if size > _LONG_CELL * cells:
            check_unpacked(size, path.stat().st_size, "save it without its columns of long text")
        check_memory(size, "its columns", mend)

    check(sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups)))
    with engine("Parquet", "parquet"):  # Each distinct text is held once, until its repeats are counted.
        texts = [one.name for one in schema if str(one.type).removeprefix("large_") in ("string", "binary")]
        table = parquet.ParquetFile(path, read_dictionary=texts).read(use_threads=False)
        chunks = (chunk for name in texts for chunk in table[name].chunks)
        size = sum(
            compute.sum(compute.binary_length(c.dictionary).take(c.indices)).as_py() or 0 for c in chunks
        )
    check(size)
    with engine("Parquet", "parquet"):
        return table.cast(schema).to_pandas(use_threads=False)
