"""Open one Parquet file, parsing its footer once for each process."""

from __future__ import annotations

import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_score.errors import InputError, RunError
from dask_score.sources.parquet.ranges import RemoteFile, column_spans, laid_out, read_whole_span
from dask_score.sources.reading.fetching import WINDOW_BYTES, Fetcher, Span
from dask_score.sources.reading.files import InputFile, changed, reading
from dask_score.storage import redact

# Each column that is read in pieces holds a buffer of this size.
BUFFER_BYTES = 2**18
# The end of a remote file that is fetched in the hope that it holds the whole footer.
_TAIL_BYTES = 2**20
_CACHED_FOOTER_BYTES = 48 * 2**20
_CACHED_FOOTERS = 4096
_IDLE_FILES = 64

_lock = threading.Lock()
_parsing = threading.Lock()
_footers: OrderedDict[InputFile, pq.FileMetaData] = OrderedDict()
_footer_bytes_held = 0
# Opening costs time in proportion to the file's width even with the footer at hand, so open files are kept too.
_idle: list[OpenParquet] = []


def open_reader(source: pa.NativeFile, **options: Any) -> pq.ParquetReader:
    """pyarrow's undocumented reader. The public one takes columns only by name, and first indexes all the names."""
    reader = pq.ParquetReader()
    reader.open(source, **options)
    return reader


@dataclass(frozen=True)
class ColumnRead:
    groups: Sequence[int]
    leaves: Sequence[int]


class ColumnFetcher:
    """Fetches ahead for the reads that each file's number gives. They must then be made in that order."""

    def __init__(
        self, files: Sequence[InputFile], reads: Callable[[int], Iterable[ColumnRead]], window: int = WINDOW_BYTES
    ) -> None:
        planned: deque[list[Span]] = deque()

        def batches() -> Iterator[list[Span]]:
            for number, file in enumerate(with_footers(files)):
                for read in reads(number):
                    planned.append(column_spans(file, _footer_of(file), read.groups, read.leaves))
                    yield planned[-1]

        self._planned = planned
        self._fetcher = Fetcher(batches(), read_whole_span, window)

    def take(self) -> tuple[list[Span], Iterator[np.ndarray | None]]:
        contents = next(self._fetcher)
        return self._planned.popleft(), contents


class OpenParquet:
    """A Parquet file in the hands of one thread. Columns are given by leaf number: names may hold dots."""

    def __init__(self, file: InputFile, streaming: bool, dictionaries: tuple[int, ...] = ()) -> None:
        """The text columns in `dictionaries` come as codes and labels, as their pages hold them."""
        self.key = (file, streaming, dictionaries)
        self._remote = None if file.location.is_local else RemoteFile(file)
        self.source = pa.OSFile(file.location.path) if self._remote is None else pa.PythonFile(self._remote, "r")
        if self.source.size() != file.size:
            raise changed(file.location)
        self.footer = _footer(file, self.source)

    @cached_property
    def reader(self) -> pq.ParquetReader:
        return self._open(self.source)

    def _open(self, source: pa.NativeFile) -> pq.ParquetReader:
        _, streaming, dictionaries = self.key
        return open_reader(
            source,
            metadata=self.footer,
            read_dictionary=list(dictionaries),
            buffer_size=BUFFER_BYTES if streaming else 0,
            pre_buffer=False,
            page_checksum_verification=True,
        )

    def read(self, groups: Sequence[int], leaves: list[int], ahead: ColumnFetcher | None = None) -> pa.Table:
        file = self.key[0]
        spans, contents = (ahead or ColumnFetcher([file], lambda _: [ColumnRead(groups, leaves)])).take()
        if self._remote is None:
            return self.reader.read_row_groups(groups, column_indices=leaves, use_threads=False)
        pieces = list(contents)
        if self._is_worth_laying_out(spans, len(groups) * len(leaves)):
            # If the footer placed a column outside the spans, it reads as zeros, which are no page.
            with suppress(OSError, pa.ArrowException):
                reader = self._open(laid_out(spans, pieces))
                return reader.read_row_groups(groups, column_indices=leaves, use_threads=False)
        with self._remote.holding(spans, pieces):
            return self.reader.read_row_groups(groups, column_indices=leaves, use_threads=False)

    def _is_worth_laying_out(self, spans: Sequence[Span], chunks: int) -> bool:
        """For most of a small file, a copy and a new opening cost less than waiting for the GIL at each column."""
        size = sum(span.size for span in spans)
        fills_the_start = bool(spans) and all((span.stop or 0) <= 1.5 * size for span in spans)
        return fills_the_start and chunks >= 16 and size < chunks * 2**15

    def stream(self, group: int, leaves: list[int], rows: int) -> Iterator[pa.Table]:
        with nullcontext() if self._remote is None else self._remote.streaming(self.footer.row_group(group), leaves):
            for batch in self.reader.iter_batches(rows, [group], column_indices=leaves, use_threads=False):
                yield pa.Table.from_batches([batch])

    def page_bytes(self, group: int, leaf: int) -> int:
        """The decoded size of a column's first data page. The footer does not tell it, but the page's header does."""
        header = self.source.read_at(8, self.footer.row_group(group).column(leaf).data_page_offset)
        # Thrift's compact form: a tag, the page's type, a tag, then the size as a zigzag varint.
        size = 0
        for place, byte in enumerate(header[3:]):
            size |= (byte & 0x7F) << (7 * place)
            if byte < 0x80:
                break
        return size >> 1


def with_footers(files: Sequence[InputFile]) -> Iterator[InputFile]:
    """The files in turn, each once its footer is at hand. Remote footers are fetched many at once."""
    lacking = [file for file in files if file not in _footers and not file.location.is_local]
    tails: Iterator[Iterator[np.ndarray | None]] = iter(())
    position = 0
    for file in files:
        if position < len(lacking) and file == lacking[position]:
            # A fault shows again when the file is opened, where it is put into words.
            with suppress(OSError, pa.ArrowException, StopIteration, CancelledError):
                if position == 0:
                    (tail,) = next(_fetch_tails([file], _TAIL_BYTES))
                    # The footers of one table are much alike.
                    tails = _fetch_tails(lacking[1:], min(_footer_bytes(tail), file.size) * 9 // 8 + 2**10)
                else:
                    (tail,) = next(tails)
                if len(tail := _with_whole_footer(file, tail)):
                    _footer(file, pa.BufferReader(pa.py_buffer(tail)))
            position += 1
        yield file


def _fetch_tails(files: Sequence[InputFile], size: int) -> Fetcher:
    spans = ([Span.between(file.location, max(file.size - size, 0), file.size)] for file in files)
    return Fetcher(spans, read_whole_span)


def _footer_bytes(tail: np.ndarray | None) -> int:
    """A file ends with its footer, the footer's length in four bytes, and four of a marker."""
    if tail is None or tail[-4:].tobytes() != b"PAR1":
        return 0
    return int.from_bytes(tail[-8:-4].tobytes(), "little") + 8


def _with_whole_footer(file: InputFile, tail: np.ndarray | None) -> np.ndarray:
    size = _footer_bytes(tail)
    if tail is None or not 0 < size <= file.size:
        return np.empty(0, np.uint8)
    if size <= len(tail):
        return tail
    return np.concatenate([read_whole_span(Span.between(file.location, file.size - size, file.size - len(tail))), tail])


def _footer_of(file: InputFile) -> pq.FileMetaData:
    if (footer := _footers.get(file)) is not None:
        return footer
    with open_parquet(file) as opened:
        return opened.footer


def _footer(file: InputFile, source: pa.NativeFile) -> pq.FileMetaData:
    global _footer_bytes_held
    with _parsing:  # threads that start on the same file would each parse and hold a copy
        if file not in _footers:
            reader = open_reader(source, thrift_string_size_limit=2**30, thrift_container_size_limit=2**24)
            while _footers and (_footer_bytes_held > _CACHED_FOOTER_BYTES or len(_footers) >= _CACHED_FOOTERS):
                oldest, footer = _footers.popitem(last=False)
                _footer_bytes_held -= footer.serialized_size
                with _lock:
                    _idle[:] = [idle for idle in _idle if idle.key[0] != oldest]
            _footers[file] = reader.metadata
            _footer_bytes_held += reader.metadata.serialized_size
        _footers.move_to_end(file)
        return _footers[file]


@contextmanager
def open_parquet(file: InputFile, streaming: bool = False, dictionaries: tuple[int, ...] = ()) -> Iterator[OpenParquet]:
    """Borrow the open file. Any damage that shows while it is read becomes an InputError that names it."""
    with _lock:
        opened = next((idle for idle in _idle if idle.key == (file, streaming, dictionaries)), None)
        if opened is not None:
            _idle.remove(opened)
    try:
        with reading(file.location):
            opened = opened or OpenParquet(file, streaming, dictionaries)
            yield opened
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        reason = redact(" ".join(str(error).split()))[:160].rstrip(".")
        if getattr(error, "errno", None):
            raise RunError(f"{file.location}: reading failed ({reason}). Run the job again to resume.") from None
        raise _undecodable(file, opened, error, reason) from None
    with _lock:
        _idle.append(opened)
        del _idle[:-_IDLE_FILES]


def _undecodable(file: InputFile, opened: OpenParquet | None, error: Exception, reason: str) -> InputError:
    """Tell a sound file that pyarrow cannot read from a damaged one."""
    if isinstance(error, pa.ArrowNotImplementedError) or "not yet implemented" in reason.lower():
        remedy = "Write it again with the writer's default settings."
        if "64 bits" in reason:
            remedy = "Cast its Int128 columns to Int64, Float64 or text, and write it again."
        return InputError(f"{file.location}: this Parquet file uses what pyarrow does not support ({reason}). {remedy}")
    is_in_deltas = "InitBlock" in reason or "delta" in reason.lower()
    if is_in_deltas and opened is not None and "DuckDB" in (opened.footer.created_by or ""):
        return InputError(
            f"{file.location}: pyarrow does not support the way in which DuckDB's version 2 pages pack 32-bit "
            f"integers ({reason}). Write the file again with `PARQUET_VERSION V1`."
        )
    return damaged(file, reason)


def damaged(file: InputFile, reason: str) -> InputError:
    return InputError(f"{file.location}: this Parquet file is damaged ({reason}). Copy or write it again.")
