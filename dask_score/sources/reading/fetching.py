"""Reading ahead: the one mechanism by which readers fetch their bytes while the engine computes.

A reader states, in order, the batches of byte spans that it will need. Remote spans are merged where they lie near one
another, and requested many at once. Local ones are only brought into the page cache, which takes none of our memory.
"""

from __future__ import annotations

import os
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dask_score.drivers import REQUESTS_AT_ONCE
from dask_score.sources.base import Tile, TileReader
from dask_score.storage import Location

# How far one reader fetches ahead, unless it says otherwise.
WINDOW_BYTES = 64 * 2**20
# How much all the blocks that wait for a thread may fetch, if the plan has room for it.
LOOKAHEAD_BYTES = 256 * 2**20
# Spans this close together are fetched in one request, up to a size at which several requests would be faster.
_GAP_BYTES = 2**13
MERGED_BYTES = 4 * 2**20
# A request counts as at least this much, so that tiny ones do not queue by the thousand.
_LEAST_REQUEST_BYTES = 2**17
# A disk shares its speed among all reads, so with many at once the one that is needed first would come late.
_WARMING_THREADS = 8


class Span(NamedTuple):
    """Bytes of a file: all of them, those from `start` to `stop`, or the last `-start`."""

    file: Location
    start: int | None
    stop: int | None
    size: int  # at most

    @classmethod
    def between(cls, file: Location, start: int, stop: int) -> Span:
        return cls(file, start, stop, stop - start)


# Gives a span's bytes, or None for a span that its caller can do without.
ReadSpan = Callable[[Span], np.ndarray | None]


def fresh_bytes(size: int) -> np.ndarray:
    """A buffer from Arrow's pool, which hands freed memory out again. New pages would cost as much as the read."""
    return np.frombuffer(pa.allocate_buffer(size), np.uint8)


def read_span(span: Span) -> np.ndarray:
    """The bytes, with bounded retries; fewer if the file ends early."""
    if not span.file.is_local:
        return np.frombuffer(span.file.read_part(span.start, span.stop), np.uint8)

    def read() -> np.ndarray:
        with open(span.file.path, "rb") as file:
            place = _place(span, file.fileno())
            stored = fresh_bytes(len(place))
            file.seek(place.start)
            return stored[: file.readinto(stored.data)]

    return span.file.retry(read)


def _place(span: Span, descriptor: int) -> range:
    return range(os.fstat(descriptor).st_size)[span.start : span.stop]


@dataclass
class _Request:
    """Spans of one file that are fetched as one, by their numbers in the batch."""

    span: Span
    members: list[int]
    reply: Future[np.ndarray | None] = field(init=False)


def _merged(spans: Sequence[Span]) -> list[_Request]:
    requests = [_Request(span, [number]) for number, span in enumerate(spans) if span.stop is None]
    ranged = [(span.file.url, span.start or 0, number) for number, span in enumerate(spans) if span.stop is not None]
    for _, start, number in sorted(ranged):
        span = spans[number]
        last = requests[-1].span if requests else None
        if last and last.file == span.file and last.start is not None and last.stop is not None:
            stop = max(last.stop, start + span.size)
            if start - last.stop <= min(_GAP_BYTES, span.size) and stop - last.start <= MERGED_BYTES:
                requests[-1].span = Span.between(span.file, last.start, stop)
                requests[-1].members.append(number)
                continue
        requests.append(_Request(span, [number]))
    return sorted(requests, key=lambda request: min(request.members))


class _Batch:
    """Spans that are on their way."""

    def __init__(self, spans: Sequence[Span], read: ReadSpan) -> None:
        self._spans = spans
        self._read = read
        self._requests: list[_Request] = []
        self._warming: Future[None] | None = None
        self.is_local = bool(spans) and spans[0].file.is_local
        if self.is_local:
            self.size = max(sum(span.size for span in spans), _LEAST_REQUEST_BYTES)
            if not _is_cached(spans[len(spans) // 2]):
                self._warming = _pool(_WARMING_THREADS).submit(_warm, spans)
        else:
            self._requests = _merged(spans)
            self.size = sum(max(request.span.size, _LEAST_REQUEST_BYTES) for request in self._requests)
            self.size = self.size or _LEAST_REQUEST_BYTES
            for request in self._requests:
                request.reply = _pool(REQUESTS_AT_ONCE).submit(read, request.span)

    def contents(self) -> Iterator[np.ndarray | None]:
        if self.is_local:
            return map(self._read, self._spans)
        pieces: list[np.ndarray | None] = [None] * len(self._spans)
        for request in self._requests:
            data = request.reply.result()
            for number in request.members:
                if data is None or len(request.members) == 1:
                    pieces[number] = data
                else:
                    span = self._spans[number]
                    pieces[number] = data[(span.start or 0) - (request.span.start or 0) :][: span.size]
        return iter(pieces)

    def cancel(self) -> None:
        for request in self._requests:
            request.reply.cancel()
        if self._warming is not None:
            self._warming.cancel()


class Fetcher:
    """Iterates over batches of spans, and gives for each an iterator over its spans' bytes.

    It starts as soon as it is made. Beside the batch that it gave last, it holds at most `window` and one batch more.
    A fault shows when its batch's turn comes. Local spans are read only as their bytes are asked for.
    """

    def __init__(self, batches: Iterable[Sequence[Span]], read: ReadSpan = read_span, window: int = WINDOW_BYTES):
        self._batches: Iterator[Sequence[Span]] | None = iter(batches)
        self._read = read
        self._window = window
        self._lock = threading.Lock()
        self._pending: deque[_Batch] = deque()
        self._fault: Exception | None = None
        self.held = 0
        self._lookahead = _lookahead.get()
        if self._lookahead is None:
            self.fill(window)
        else:
            self._lookahead.add(self)

    @property
    def wants_more(self) -> bool:
        return self._batches is not None and self.held < self._window

    def fill(self, most: int) -> None:
        """Start batches until this much is held."""
        with self._lock:
            while self._batches is not None and self.held < min(most, self._window):
                try:
                    batch = _Batch(next(self._batches), self._read)
                except StopIteration:
                    self._batches = None
                except Exception as error:  # this may be another block's thread
                    self._fault = error
                    self._batches = None
                else:
                    self._pending.append(batch)
                    self.held += batch.size

    def __iter__(self) -> Fetcher:
        return self

    def __next__(self) -> Iterator[np.ndarray | None]:
        if not self._pending:
            self.fill(self._window)
        with self._lock:
            batch = self._pending.popleft() if self._pending else None
            self.held -= batch.size if batch else 0
        self.fill(self._window)
        if self._lookahead is not None:
            lookahead, self._lookahead = self._lookahead, None
            lookahead.remove(self)
        if batch is None:
            raise self._fault or StopIteration
        try:
            return batch.contents()
        except BaseException:
            batch.cancel()
            self.close()
            raise

    def close(self) -> None:
        self._batches = None
        for batch in list(self._pending):
            batch.cancel()

    __del__ = close


class Lookahead:
    """Lets blocks that still wait for a thread of this process fetch, in their order, within one allowance."""

    def __init__(self, allowance: int) -> None:
        self._allowance = allowance
        self._lock = threading.Lock()
        self._waiting: weakref.WeakKeyDictionary[Fetcher, None] = weakref.WeakKeyDictionary()

    @contextmanager
    def queueing(self) -> Iterator[None]:
        """Fetchers that are made within this context belong to a block that waits."""
        token = _lookahead.set(self)
        try:
            yield
        finally:
            _lookahead.reset(token)

    def add(self, fetcher: Fetcher) -> None:
        with self._lock:
            self._waiting[fetcher] = None
            self._share_out()

    def remove(self, fetcher: Fetcher) -> None:
        """Its block has begun, so what it holds now counts among that task's memory."""
        with self._lock:
            self._waiting.pop(fetcher, None)
            self._share_out()

    def __enter__(self) -> Lookahead:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            for fetcher in list(self._waiting):
                fetcher.close()

    def _share_out(self) -> None:
        token = _lookahead.set(None)  # a fetcher's batches may need a fetch of their own, such as an index
        try:
            held = 0
            for fetcher in list(self._waiting):
                if held >= self._allowance:
                    return
                if fetcher.wants_more:
                    fetcher.fill(self._allowance - held)
                held += fetcher.held
        finally:
            _lookahead.reset(token)


class Begun:
    """A reader that has been called early, for the columns that its next pass is expected to want."""

    def __init__(self, read: TileReader, wanted: np.ndarray) -> None:
        self._read = read
        self._wanted = wanted
        self._tiles: Iterator[Tile] | None = read(wanted)

    def __call__(self, wanted: np.ndarray) -> Iterator[Tile]:
        tiles, self._tiles = self._tiles, None
        return tiles if tiles is not None and np.array_equal(wanted, self._wanted) else self._read(wanted)


_lookahead: ContextVar[Lookahead | None] = ContextVar("lookahead", default=None)


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "dask-score-fetch")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork


def _is_cached(span: Span) -> bool:
    """Whether a local span seems to be in the page cache. Where the system cannot tell, it is taken not to be."""
    try:
        descriptor = os.open(span.file.path, os.O_RDONLY)
    except OSError:
        return True  # there is nothing to wait for, and the reader will say what is wrong
    try:
        place = _place(span, descriptor)
        # Asking starts a small read there, which anywhere but at the start would break up the large one that follows.
        for offset in (place.start, place.start + len(place) // 2):
            os.preadv(descriptor, [bytearray(1)], offset, os.RWF_NOWAIT)
    except (OSError, AttributeError):
        return False
    finally:
        os.close(descriptor)
    return True


def _warm(spans: Sequence[Span]) -> None:
    """Have the system read local spans into its page cache, without a copy. It is only a hint, so no fault counts."""
    with suppress(OSError, AttributeError), open(os.devnull, "wb", buffering=0) as nowhere:
        for span in spans:
            with suppress(FileNotFoundError), open(span.file.path, "rb", buffering=0) as file:
                place = _place(span, file.fileno())
                os.sendfile(nowhere.fileno(), file.fileno(), place.start, len(place))
