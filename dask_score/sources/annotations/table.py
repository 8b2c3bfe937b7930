"""A table of annotations, joined to the features by name without holding either side's text."""

from __future__ import annotations

import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.errors import InputError, listing
from dask_score.job import config
from dask_score.sources.base import FeatureSource
from dask_score.sources.csv.header import read_header
from dask_score.sources.csv.stream import stream_csv
from dask_score.sources.parquet.file import open_parquet
from dask_score.sources.reading.files import describe_file
from dask_score.sources.text import as_text
from dask_score.storage import Location

# Rows are sorted, through a scratch file, into pages that each describe this many features.
_PAGE = 2**18
_SPOOLED_BYTES = 2**24
_BLANKS = ["", "NA"]
# A column of a text file holds numbers only if no spelling would be lost: 007, 1.10 and 2310009E13 are labels.
_WHOLE = r"-?(0|[1-9]\d{0,14})"
_SPELLINGS = {
    pa.int64(): rf"^{_WHOLE}$",
    pa.float64(): rf"^{_WHOLE}(\.0|\.\d*[1-9])?$|^-?\d(\.\d+)?[eE][-+]\d\d$",
}


def plain(values: pa.Array | pa.ChunkedArray, name: str, where: object) -> pa.Array | pa.ChunkedArray:
    """As numbers, booleans or text, which all of the output's files can hold. A chromosome is always text."""
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    kind = values.type
    if name != "chromosome" and (pa.types.is_integer(kind) or pa.types.is_boolean(kind)):
        return values
    if name != "chromosome" and pa.types.is_floating(kind):
        return values.cast(pa.float64())
    try:
        return as_text(values)
    except pa.ArrowException:
        raise InputError(
            f"{where}: the annotation {name!r} is of type {kind}. Store it as numbers or text, or remove it."
        ) from None


class AnnotationTable:
    """Opening reads the header. `join` reads the rows, and `rows` then serves any range of features."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self._file = describe_file(location)
        self._is_text = not self._file.is_parquet()
        if self._is_text:
            names = read_header(location, config.TableOptions()).names
        else:
            with open_parquet(self._file) as opened:
                schema = opened.reader.schema_arrow
            # pandas stores an index, which stands first on the screen, after the columns.
            index = [name for name in (schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)]
            labels = [
                name for name in index if name.startswith("__index") and pa.types.is_integer(schema.field(name).type)
            ]
            names = [name for name in dict.fromkeys([*index, *schema.names]) if name not in labels]
        if len(names) < 2:
            raise InputError(f"{location} has only one column. Give the features' names, then their annotations.")
        self._key, self.columns = names[0], names[1:]
        self._scratch = tempfile.SpooledTemporaryFile(_SPOOLED_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._scratch.close)
        self._places: dict[int, list[tuple[int, int]]] = defaultdict(list)  # of each page's batches in the scratch file
        self._page = lru_cache(maxsize=2)(self._read_page)
        # For each column of a text file, the numeric types that all its values so far would fit.
        self._numeric = {name: list(_SPELLINGS) for name in self.columns if self._is_text and name != "chromosome"}

    def join(self, features: FeatureSource) -> list[str]:
        """Sort the rows into pages, and return warnings."""
        count = features.shape[1]
        hashes = np.empty(count, np.uint64)
        for start in range(0, count, _PAGE):
            hashes[start : start + _PAGE] = _hashes(features.names(start, min(start + _PAGE, count)))
        order = np.argsort(hashes)
        hashes.sort()
        matches = np.zeros(count, np.int32)
        examples: list[str] = []
        for batch in self._batches():
            examples = examples or batch.column(0)[:3].to_pylist()
            self._stored_schema = batch.schema
            self._narrow_types(batch)
            rows, places = _matching(_hashes(batch.column(0)), hashes)
            np.add.at(matches, order[places], 1)
            self._store(batch, rows, order[places] // _PAGE)
        if not matches.any():
            raise InputError(
                f"features.annotations: no name in the first column of {self.location} ({listing(examples)}, ...) is "
                f"that of a feature ({listing(features.names(0, min(count, 3)).to_pylist())}, ...). "
                "Put the features' names first."
            )
        faults = {"has no row": matches == 0, "has several rows, of which the first is used,": matches > 1}
        return [
            f"{self.location} {fault} for {np.count_nonzero(marks):,} of {count:,} features, such as "
            f"{features.names(first := int(marks.argmax()), first + 1)[0].as_py()!r}."
            for fault, marks in faults.items()
            if marks.any()
        ]

    def _batches(self) -> Iterator[pa.RecordBatch]:
        names = [self._key, *self.columns]
        if self._is_text:
            for batch in stream_csv(self.location, config.TableOptions(), names, text=names):
                yield batch.select(names)
            return
        with open_parquet(self._file, streaming=True) as opened:
            groups = range(opened.footer.num_row_groups)
            for batch in opened.reader.iter_batches(_PAGE, row_groups=groups, use_threads=False):
                columns = [plain(batch[name], name, self.location) for name in names]
                yield pa.record_batch([as_text(columns[0]), *columns[1:]], names)

    def _narrow_types(self, batch: pa.RecordBatch) -> None:
        for name, kinds in self._numeric.items():
            values = _without_blanks(batch[name], _BLANKS) if kinds else None
            while kinds and pc.match_substring_regex(values, _SPELLINGS[kinds[0]]).false_count:
                del kinds[0]

    def _store(self, batch: pa.RecordBatch, rows: np.ndarray, pages: np.ndarray) -> None:
        for page in np.unique(pages).tolist():
            stored = batch.take(rows[pages == page]).serialize()
            self._places[page].append((self._scratch.tell(), self._scratch.write(stored)))

    def _read_page(self, page: int) -> pa.Table:
        batches = []
        for start, size in self._places[page]:
            self._scratch.seek(start)
            batches.append(pa.ipc.read_record_batch(self._scratch.read(size), self._stored_schema))
        return pa.Table.from_batches(batches, self._stored_schema)

    def rows(self, start: int, names: pa.Array) -> Sequence[pa.ChunkedArray]:
        """The columns for the features that have these names, from `start` on. Null where the table has no row."""
        pages = range(start // _PAGE, (start + max(len(names), 1) - 1) // _PAGE + 1)
        table = pa.concat_tables(map(self._page, pages))
        table = table.take(pc.index_in(names.cast(pa.string()), table.column(0).combine_chunks()))
        return [self._typed(name, table[name]) for name in self.columns]

    def _typed(self, name: str, values: pa.ChunkedArray) -> pa.ChunkedArray:
        if not self._is_text:
            return values
        if kinds := self._numeric.get(name):
            return _without_blanks(values, _BLANKS).cast(kinds[0])
        return _without_blanks(values, _BLANKS if name == "chromosome" else [""])


def _without_blanks(values: pa.Array | pa.ChunkedArray, blanks: list[str]) -> pa.Array | pa.ChunkedArray:
    return pc.if_else(pc.is_in(values, pa.array(blanks)), None, values)


def _hashes(names: pa.Array) -> np.ndarray:
    from pandas.util import hash_array

    return hash_array(names.fill_null("").to_numpy(zero_copy_only=False), categorize=False)


def _matching(keys: np.ndarray, ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a key and a place in `ordered` that holds it. Features may share a name."""
    ascending = np.argsort(keys)  # searches in order stay in the cache
    first, last = np.empty((2, len(keys)), np.int64)
    first[ascending] = np.searchsorted(ordered, keys[ascending], side="left")
    last[ascending] = np.searchsorted(ordered, keys[ascending], side="right")
    counts = last - first
    rows = np.repeat(np.arange(len(keys)), counts)
    return rows, first[rows] + np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
