"""Open one Parquet file, parsing its footer once for each process."""

from __future__ import annotations

import io
import os
import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.parquet as pq

from dask_score.errors import InputError, RunError
from dask_score.sources.files import InputFile, reading
from dask_score.storage import redact

# Each column that is read in pieces holds a buffer of this size.
BUFFER_BYTES = 2**18
# Remote columns this close together are fetched in one request.
GAP_BYTES = 2**13
_CACHED_FOOTER_BYTES = 48 * 2**20
_CACHED_FOOTERS = 4096
_IDLE_FILES = 64

_lock = threading.Lock()
_parsing = threading.Lock()
_footers: OrderedDict[InputFile, pq.FileMetaData] = OrderedDict()
# Opening costs time in proportion to the file's width even with the footer at hand, so open files are kept too.
_idle: list[OpenParquet] = []


class _RemoteFile(io.RawIOBase):
    """Reads exactly the ranges asked for, with retries. fsspec's own files read ahead into other blocks' columns."""

    def __init__(self, file: InputFile) -> None:
        self.file = file
        self.offset = 0
        self.fetched: list[tuple[int, bytes]] = []

    def fetch(self, start: int, stop: int) -> bytes:
        location = self.file.location
        try:
            data = location.read_part(start, stop)
        except (FileNotFoundError, PermissionError, InputError):
            raise
        except Exception as error:
            raise RunError(f"{location}: reading failed ({redact(str(error))}). Run the job again to resume.") from None
        if len(data) != stop - start:
            raise InputError(f"{location}: the file has changed, or its server cannot send parts of it. Download it.")
        return data

    def read(self, size: int = -1) -> bytes:
        start = self.offset
        stop = self.offset = self.file.size if size < 0 else min(start + size, self.file.size)
        for first, data in self.fetched:
            if first <= start and stop <= first + len(data):
                return data[start - first : stop - first]
        return self.fetch(start, stop) if start < stop else b""

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.offset = offset + (0, self.offset, self.file.size)[whence]
        return self.offset

    def tell(self) -> int:
        return self.offset

    def readable(self) -> bool:
        return True


class OpenParquet:
    """A Parquet file in the hands of one thread. Columns are given by leaf number: names may hold dots."""

    def __init__(self, file: InputFile, streaming: bool, dictionaries: tuple[int, ...] = ()) -> None:
        """The text columns in `dictionaries` come as codes and labels, as their pages hold them."""
        self.key = (file, streaming, dictionaries)
        self._remote = None if file.location.is_local else _RemoteFile(file)
        self.source = pa.OSFile(file.location.path) if self._remote is None else pa.PythonFile(self._remote, "r")
        if self.source.size() != file.size:
            raise InputError(f"{file.location}: the file changed while the job ran. Run it again with --overwrite.")
        self.footer = _footer(file, self.source)
        self.reader = pq.ParquetReader()
        buffer_size = BUFFER_BYTES if streaming else 0
        self.reader.open(
            self.source,
            metadata=self.footer,
            read_dictionary=list(dictionaries),
            buffer_size=buffer_size,
            pre_buffer=False,
            page_checksum_verification=True,
        )

    def read(self, groups: Sequence[int], leaves: list[int]) -> pa.Table:
        if self._remote is None:
            return self.reader.read_row_groups(groups, column_indices=leaves, use_threads=False)
        try:
            self._remote.fetched = [(a, self._remote.fetch(a, b)) for a, b in self._byte_ranges(groups, leaves)]
            return self.reader.read_row_groups(groups, column_indices=leaves, use_threads=False)
        finally:
            self._remote.fetched = []

    def stream(self, group: int, leaves: list[int], rows: int) -> Iterator[pa.Table]:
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

    def _byte_ranges(self, groups: Sequence[int], leaves: list[int]) -> list[list[int]]:
        chunks = (group.column(leaf) for group in map(self.footer.row_group, groups) for leaf in leaves)
        spans = sorted((c.dictionary_page_offset or c.data_page_offset, c.total_compressed_size) for c in chunks)
        ranges: list[list[int]] = []
        for start, size in spans:
            if ranges and start - ranges[-1][1] <= min(GAP_BYTES, size):
                ranges[-1][1] = start + size
            else:
                ranges.append([start, start + size])
        return ranges


def _footer(file: InputFile, source: pa.NativeFile) -> pq.FileMetaData:
    with _parsing:  # threads that start on the same file would each parse and hold a copy
        if file not in _footers:
            reader = pq.ParquetReader()
            reader.open(source, thrift_string_size_limit=2**30, thrift_container_size_limit=2**24)
            held = sum(footer.serialized_size for footer in _footers.values())
            while _footers and (held > _CACHED_FOOTER_BYTES or len(_footers) >= _CACHED_FOOTERS):
                oldest, footer = _footers.popitem(last=False)
                held -= footer.serialized_size
                with _lock:
                    _idle[:] = [idle for idle in _idle if idle.key[0] != oldest]
            _footers[file] = reader.metadata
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
