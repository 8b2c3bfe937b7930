"""Paths on any fsspec file system, with atomic writes and bounded retries."""

from __future__ import annotations

import errno
import os
import posixpath
import re
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import IO, Any, TypeVar

from dask_score.errors import InputError

T = TypeVar("T")

OUTPUT_MARKER = ".dask-score"  # the file that makes a folder ours
RETRY_DELAYS = (0.2, 0.8, 2.0, 5.0)
_LASTING_FAULTS = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError)
_PASSING_LOCAL_ERRNOS = {errno.EIO, errno.ESTALE, errno.EAGAIN, errno.ETIMEDOUT}
_NETWORK_LIBRARIES = {"botocore", "aiobotocore", "aiohttp", "urllib3", "requests"}


def is_url(path: str) -> bool:
    return "://" in path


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
        return Location(f"{self.url.rstrip('/')}/{name}", self.options)

    @property
    def is_local(self) -> bool:
        return not is_url(self.url) or self.url.startswith("file://")

    @property
    def name(self) -> str:
        return posixpath.basename(self.path.rstrip("/"))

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
            # Other processes write to the same folders, so a cached listing would go stale.
            options = {} if self.is_local else {"use_listings_cache": False, **self.options}
            return fsspec.core.url_to_fs(self.url, **options)
        except ImportError as error:
            remedy = "Install dask-score with its `s3` extra." if self.url.startswith("s3") else str(error)
            raise InputError(f"{self}: no driver for this kind of storage is installed. {remedy}") from None
        except ValueError as error:
            raise InputError(f"{self}: {redact(str(error))}. Check the URL and `storage_options`.") from None

    def retry(self, action: Callable[[], T]) -> T:
        """Run the action, and again a few times while it fails in a way that may pass."""
        for delay in RETRY_DELAYS:
            try:
                return action()
            except Exception as error:
                if not self._may_pass(error):
                    raise
                time.sleep(delay)
        return action()

    def _may_pass(self, error: Exception) -> bool:
        if isinstance(error, _LASTING_FAULTS) or "Credentials" in type(error).__name__:
            return False
        if self.is_local:
            return isinstance(error, OSError) and error.errno in _PASSING_LOCAL_ERRNOS
        return isinstance(error, OSError) or type(error).__module__.partition(".")[0] in _NETWORK_LIBRARIES

    def exists(self) -> bool:
        return self.retry(lambda: self.fs.exists(self.path))

    def children(self) -> list[str]:
        """The names in this folder; none if it does not exist."""
        try:
            paths = self.retry(lambda: self.fs.ls(self.path, detail=False))
        except FileNotFoundError:
            return []
        own = self.path.rstrip("/")
        return sorted(posixpath.basename(path.rstrip("/")) for path in paths if path.rstrip("/") != own)

    def open(self) -> IO[bytes]:
        return self.retry(lambda: self.fs.open(self.path, "rb"))

    def read(self) -> bytes:
        return self.retry(lambda: self.fs.cat_file(self.path))

    def remove(self) -> None:
        """Remove the file or the whole folder, if it is there."""
        with suppress(FileNotFoundError):
            self.retry(lambda: self.fs.rm(self.path, recursive=True))

    def remove_files(self, names: list[str]) -> None:
        """Remove these files of the folder, in one request where the store allows."""
        if self.is_local:
            for name in names:
                with suppress(FileNotFoundError):
                    os.unlink(os.path.join(self.path, name))
        elif names:
            with suppress(FileNotFoundError):
                self.retry(lambda: self.fs.rm([(self / name).path for name in names]))

    def replace_with(self, local_path: str) -> None:
        """Put a finished local file here in one step. For a local target, it must be on the same file system."""
        if self.is_local:
            os.replace(local_path, self.path)
        else:
            self.retry(lambda: self.fs.put_file(local_path, self.path))

    def write(self, data: bytes, *, replace: bool = True) -> None:
        """Write the file whole or not at all. With `replace=False`, raise FileExistsError if it is there."""
        if self.is_local:
            with self.writing(replace=replace) as file:
                file.write(data)
        else:
            self.retry(lambda: self.fs.pipe_file(self.path, data, mode="overwrite" if replace else "create"))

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


def _rename_unless_taken(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:  # this file system has no hard links
        if os.path.exists(target):
            raise FileExistsError(target) from None
        os.replace(source, target)
