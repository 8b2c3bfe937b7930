"""A table of annotations, joined to the features by name without holding either side's text."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.errors import InputError, listing
from dask_score.job import config
from dask_score.scratch import Scratch, Shelves, regrouped
from dask_score.sources.base import FeatureSource
from dask_score.sources.csv.header import read_header
from dask_score.sources.csv.stream import stream_csv
from dask_score.sources.parquet.file import open_parquet
from dask_score.sources.reading.files import describe_file
from dask_score.sources.samples.join import first_rows
from dask_score.sources.text import as_text
from dask_score.storage import Location

# Rows are sorted, through a scratch file, into pages that each describe this many features.
_PAGE = 2**18
_BLANKS = ["", "NA"]
# A column of a text file holds numbers only if no spelling would be lost: 007, 1.10 and 2310009E13 are labels.
_WHOLE = r"-?(0|[1-9]\d{0,14})"
_EXPONENT = r"[eE][-+](\d\d?|[12]\d\d|30[0-7])"  # within the range of a float
_SPELLINGS = {
    pa.int64(): rf"^{_WHOLE}$",
    pa.float64(): rf"^{_WHOLE}(\.0|\.\d*[1-9])?$|^-?\d(\.\d+)?{_EXPONENT}$",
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


@dataclass
class _Fault:
    words: str
    first: int  # the feature; until there is one, their number
    count: int = 0

    def add(self, features: np.ndarray) -> None:
        self.first = int(features.min(initial=self.first))
        self.count += len(features)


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
        self._pages = Shelves(Scratch())
        self._page = lru_cache(maxsize=2)(self._read_page)
        # For each column of a text file, the numeric types that all its values so far would fit.
        self._numeric = {name: list(_SPELLINGS) for name in self.columns if self._is_text and name != "chromosome"}

    def join(self, features: FeatureSource) -> list[str]:
        """Sort the rows into pages, and return warnings. Both sides are first dealt into lots by name."""
        count = features.shape[1]
        lots = np.uint64(-(-count // _PAGE))
        feature_lots, row_lots = Shelves(Scratch()), Shelves(Scratch())
        for start in range(0, count, _PAGE):
            hashes = _hashes(features.names(start, min(start + _PAGE, count)))
            hashed = pa.table({"hash": hashes, "feature": start + np.arange(len(hashes))})
            feature_lots.deal((hashes % lots).astype(int), hashed)
        examples: list[str] = []
        for batch in self._batches():
            examples = examples or batch.column(0)[:3].to_pylist()
            self._no_rows = batch.schema.empty_table()
            self._narrow_types(batch)
            hashes = _hashes(batch.column(0))
            row_lots.deal((hashes % lots).astype(int), pa.table(batch).add_column(0, "hash", pa.array(hashes)))

        if not examples:
            raise InputError(f"features.annotations: {self.location} has no rows. Check the path, or write it again.")
        absent, repeated = _Fault("has no row", count), _Fault("has several rows, of which the first is used,", count)
        for lot in range(lots):
            if own := list(feature_lots.tables(lot)):
                positions, matches = self._join_lot(pa.concat_tables(own), row_lots.tables(lot))
                absent.add(positions[matches == 0])
                repeated.add(positions[matches > 1])
        if absent.count == count:
            raise InputError(
                f"features.annotations: no name in the first column of {self.location} ({listing(examples)}, ...) is "
                f"that of a feature ({listing(features.names(0, min(count, 3)).to_pylist())}, ...). "
                "Put the features' names first."
            )
        return [
            f"{self.location} {fault.words} for {fault.count:,} of {count:,} features, such as "
            f"{features.names(fault.first, fault.first + 1)[0].as_py()!r}."
            for fault in (absent, repeated)
            if fault.count
        ]

    def _join_lot(self, features: pa.Table, row_tables: Iterable[pa.Table]) -> tuple[np.ndarray, np.ndarray]:
        """Put these rows on the pages of their features. Returns the features, and how many rows each has."""
        positions = features["feature"].to_numpy()
        hashes, name_of = np.unique(features["hash"].to_numpy(), return_inverse=True)
        # A row goes once to each page that has its name, however many features share that name.
        pages = int(positions.max()) // _PAGE + 1
        name_on_page, page_of = np.divmod(np.unique(name_of * pages + positions // _PAGE), pages)
        matches = np.zeros(len(hashes), np.int64)
        for table in regrouped(row_tables, _PAGE):
            distinct, counts = np.unique(table.column(0).to_numpy(), return_counts=True)
            found, names = _matching(distinct, hashes)
            matches[names] += counts[found]
            if len(distinct) < len(table):
                table = table.take(np.unique(first_rows(table.column(1).combine_chunks())))
            rows, places = _matching(table.column(0).to_numpy(), hashes[name_on_page])
            self._pages.deal(page_of[places], table.remove_column(0).take(rows))
        return positions, matches[name_of]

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

    def _read_page(self, page: int) -> pa.Table:
        return pa.concat_tables([self._no_rows, *self._pages.tables(page)])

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
    """Every pair of a key and a place in `ordered` that holds it."""
    ascending = np.argsort(keys)  # searches in order stay in the cache
    first, last = np.empty((2, len(keys)), np.int64)
    first[ascending] = np.searchsorted(ordered, keys[ascending], side="left")
    last[ascending] = np.searchsorted(ordered, keys[ascending], side="right")
    counts = last - first
    rows = np.repeat(np.arange(len(keys)), counts)
    return rows, first[rows] + np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
