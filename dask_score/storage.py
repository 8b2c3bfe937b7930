"""Paths on any fsspec file system, with atomic writes and bounded retries."""

from __future__ import annotations

import errno
import os
import posixpath
import re
import shutil
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any, TypeVar

from dask_score import drivers, fast_s3
from dask_score.errors import InputError

T = TypeVar("T")
Item = TypeVar("Item")

OUTPUT_MARKER = ".dask-score"  # the file that makes a folder ours
RETRY_DELAYS = (0.2, 0.8, 2.0, 5.0)
_LASTING_FAULTS = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError)
_PASSING_LOCAL_ERRNOS = {errno.EIO, errno.ESTALE, errno.EAGAIN, errno.ETIMEDOUT}
_NETWORK_LIBRARIES = {"botocore", "aiobotocore", "aiohttp", "urllib3", "requests"}
# From a server that ignores ranges, a file up to this size is taken whole for each part of it.
_LARGEST_RESENT_FILE = 2**24
# A cache shows a file while it is still being downloaded, so threads take turns on it.
_cache_locks = [threading.Lock() for _ in range(4 * drivers.REQUESTS_AT_ONCE)]


def is_url(path: str) -> bool:
    return "://" in path


def has_wildcard(name: str) -> bool:
    return any(mark in name for mark in "*?[")


def absolute(path: str) -> str:
    return path if is_url(path) else os.path.abspath(os.path.expanduser(path))


def redact(text: str) -> str:
    """Hide the user, password and query of every URL in the text: signed URLs keep their secret there."""
    text = re.sub(r"(?<=://)[^/\s'\"]*@", "***@", text)
    return re.sub(r"(://[^\s?'\"]*\?)[^\s'\"]*=[^\s'\"]*", r"\1***", text)


@dataclass(frozen=True)
class Location:
    """A file or folder, local or remote. It prints without secrets, and is small enough to send with a task."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)

    def __str__(self) -> str:
        return redact(self.url)

    __repr__ = __str__

    def __truediv__(self, name: str) -> Location:
        folder, query = self._split_query()
        return Location(f"{folder.rstrip('/')}/{name}{query}", self.options)

    @property
    def parent(self) -> Location:
        path, query = self._split_query()
        return Location(path.rstrip("/").rpartition("/")[0] + query, self.options)

    def _split_query(self) -> tuple[str, str]:
        """Only on the web does a question mark end the path."""
        if not self.is_web:
            return self.url, ""
        path, mark, query = self.url.partition("?")
        return path, mark + query

    @property
    def is_web(self) -> bool:
        return drivers.is_web(self.url)

    @property
    def is_local(self) -> bool:
        return not is_url(self.url) or self.url.startswith("file://")

    @property
    def name(self) -> str:
        path = self._split_query()[0] if self.is_web else self.path
        return posixpath.basename(path.rstrip("/"))

    @property
    def fs(self) -> Any:
        return self._resolve()[0]

    @property
    def path(self) -> str:
        """The path as `fs` spells it."""
        return self._resolve()[1] if is_url(self.url) else self.url

    def _resolve(self) -> tuple[Any, str]:
        import fsspec

        if not is_url(self.url):
            return fsspec.filesystem("file"), self.url
        try:
            return drivers.open_driver(self.url, self.options)
        except ImportError as error:
            remedy = "Install dask-score with its `s3` extra." if drivers.protocol_of(self.url) == "s3" else str(error)
            raise InputError(f"{self}: no driver for this kind of storage is installed. {remedy}") from None
        except ValueError as error:
            raise InputError(f"{self}: {redact(str(error))}. Check the URL and `storage_options`.") from None

    def retry(self, action: Callable[[], T]) -> T:
        """Run the action, and again a few times while it fails in a way that may pass."""
        delays = list(RETRY_DELAYS)
        while True:
            try:
                return action()
            except Exception as raised:
                if self.is_web and isinstance(raised, ValueError) and "support range requests" in str(raised):
                    raise self._lacks_ranges() from None
                error = drivers.plain_error(raised)
                if not (delays and self._may_pass(error)):
                    raise error from None
                time.sleep(delays.pop(0))

    def _may_pass(self, error: Exception) -> bool:
        if isinstance(error, _LASTING_FAULTS) or "Credentials" in type(error).__name__:
            return False
        if self.is_local:
            return isinstance(error, OSError) and error.errno in _PASSING_LOCAL_ERRNOS
        return isinstance(error, OSError) or type(error).__module__.partition(".")[0] in _NETWORK_LIBRARIES

    def exists(self) -> bool:
        if not self.is_web:
            return self.retry(lambda: self.fs.exists(self.path))
        try:
            self.retry(lambda: self.fs.info(self.path))  # fsspec's `exists` says no to any fault
        except FileNotFoundError:
            return False
        return True

    def hides_absence(self) -> bool:
        """Whether an absent file beside this one is called forbidden, as by a bucket that may not be listed."""
        if self.is_local:
            return False
        try:
            (self.parent / f"absent-{uuid.uuid4().hex}").read()
        except PermissionError:
            return True
        except FileNotFoundError:
            pass
        return False

    def children(self) -> list[str]:
        """The names in this folder; none if it does not exist."""
        try:
            paths = self.retry(lambda: self.fs.ls(self.path, detail=False))
        except FileNotFoundError:
            return []
        own = self.path.rstrip("/")
        return sorted(posixpath.basename(path.rstrip("/")) for path in paths if path.rstrip("/") != own)

    def files_below(self) -> dict[str, dict[str, Any]]:
        """fsspec's description of every file below this folder, by its relative name."""
        root = self.path.rstrip("/")
        files = self.retry(lambda: self.fs.find(root, detail=True))
        return {path[len(root) :].lstrip("/"): facts for path, facts in files.items()}

    def open(self) -> IO[bytes]:
        cache = drivers.open_cache(self.url, self.options)
        if cache is None:
            return self.retry(lambda: self.fs.open(self.path, "rb"))
        with _cache_locks[hash(self.url) % len(_cache_locks)]:
            return self.retry(lambda: cache.open(self.path, "rb"))

    def read(self) -> bytes:
        """The whole file as it is now, past any cache."""
        return bytes(self.retry(lambda: self._request(None, None)))

    def read_part(self, start: int | None, stop: int | None) -> Any:
        """A buffer with these bytes of an input: all of them, those from `start` to `stop`, or the last `-start`."""
        if drivers.split_cache(self.url)[0] is not None:
            with self.open() as file:
                start, stop, _ = slice(start, stop).indices(file.seek(0, os.SEEK_END))
                file.seek(start)
                return file.read(max(stop - start, 0))
        request = partial(self._request, start, stop)
        if drivers.protocol_of(self.url) == "s3":
            request = partial(fast_s3.read, *self._resolve(), start, stop, request)
        data = self.retry(request)
        if start is None or len(data) <= (-start if stop is None else stop - start):
            return data
        if len(data) > _LARGEST_RESENT_FILE:
            raise self._lacks_ranges()
        return data[start:stop]

    def _lacks_ranges(self) -> InputError:
        return InputError(
            f"{self}: its server cannot send parts of a file (HTTP range requests). "
            "Download it, or put `simplecache::` before the URL."
        )

    def _request(self, start: int | None, stop: int | None) -> Any:
        fs, path = self._resolve()
        if start is None and drivers.protocol_of(self.url) == "s3":
            try:
                return fs.cat_file(path, start=0)  # without a range, s3fs would first ask for the size
            except OSError as error:
                if error.errno != errno.EINVAL:  # an empty object has no byte 0
                    raise
        return fs.cat_file(path, start=start, end=stop)

    def remove(self) -> None:
        """Remove the file or the whole folder, if it is there."""
        with suppress(FileNotFoundError):
            self.retry(self._remove_local if self.is_local else self._remove_remote)

    def _remove_local(self) -> None:
        if os.path.isdir(self.path) and not os.path.islink(self.path):
            shutil.rmtree(self.path)
        else:
            os.unlink(self.path)

    def _remove_remote(self) -> None:
        found = self.fs.find(self.path, withdirs=True, detail=True)
        self._remove_paths([path for path, facts in found.items() if facts["type"] != "directory"])
        folders = {path for path, facts in found.items() if facts["type"] == "directory"}
        for folder in sorted(folders, reverse=True):
            # In an object store it has gone with its files, and `rmdir` is meant for buckets.
            if "/" in folder.strip("/") and self.fs.exists(folder):
                with suppress(OSError, ValueError):
                    self.fs.rmdir(folder)

    def remove_files(self, names: list[str]) -> None:
        """Remove these files of the folder, in one request where the store allows."""
        if self.is_local:
            for name in names:
                with suppress(FileNotFoundError):
                    os.unlink(os.path.join(self.path, name))
        else:
            self.retry(lambda: self._remove_paths([(self / name).path for name in names]))

    def _remove_paths(self, paths: list[str]) -> None:
        def remove_one(path: str) -> None:
            with suppress(FileNotFoundError):
                self.fs.rm_file(path)

        # fsspec's `rm` takes many paths in one request, but reads run[1] as a pattern that matches run1.
        if paths and not any(map(has_wildcard, paths)):
            with suppress(FileNotFoundError):
                self.fs.rm(paths)
                return
        gather(remove_one, paths)

    def replace_with(self, local_path: str) -> None:
        """Put a finished local file here in one step. For a local target, it must be on the same file system."""
        if self.is_local:
            os.replace(local_path, self.path)
        else:
            self.retry(lambda: self.fs.put_file(local_path, self.path))

    def write(self, data: bytes | memoryview, *, replace: bool = True) -> None:
        """Write the file whole or not at all. With `replace=False`, raise FileExistsError if it is there."""
        if self.is_local:
            with self.writing(replace=replace) as file:
                file.write(data)
        else:
            self.retry(lambda: self.fs.pipe_file(self.path, bytes(data), mode="overwrite" if replace else "create"))

    @contextmanager
    def writing(self, *, replace: bool = True) -> Iterator[IO[bytes]]:
        """Stream to the file, which appears only if the block ends without an error."""
        if not self.is_local:
            import tempfile

            # An upload from a finished local file can be retried, and an object store shows it only when whole.
            with tempfile.TemporaryDirectory() as spool:
                with open(os.path.join(spool, "upload"), "wb") as file:
                    yield file
                self.replace_with(file.name)
            return
        folder = os.path.dirname(self.path) or "."
        os.makedirs(folder, exist_ok=True)
        draft = os.path.join(folder, f".draft-{uuid.uuid4().hex}")
        try:
            with open(draft, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            (os.replace if replace else _rename_unless_taken)(draft, self.path)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(draft)


def gather(function: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
    """The function of each item, all at once, where it mostly waits for remote storage."""
    items = list(items)
    if len(items) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(drivers.REQUESTS_AT_ONCE, "dask-score-gather") as pool:
        return list(pool.map(function, items))


def in_background(function: Callable[[], T]) -> Callable[[], T]:
    """Start the function, which mostly waits for remote storage. What is returned waits for its result."""
    pool = ThreadPoolExecutor(1, "dask-score-background")
    started = pool.submit(function)
    pool.shutdown(wait=False)
    return started.result


def _rename_unless_taken(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:  # this file system has no hard links
        if os.path.exists(target):
            raise FileExistsError(target) from None
        os.replace(source, target)
