"""A `zarr.Array` that is given to `screen`, read by the same reader as the array that a job names."""

from __future__ import annotations

import posixpath
from collections.abc import AsyncIterator, Coroutine
from dataclasses import dataclass, field
from typing import Any, TypeVar

from dask_score.errors import InputError
from dask_score.job import config
from dask_score.sources.base import FeatureSource
from dask_score.sources.zarr.archive import zip_root
from dask_score.sources.zarr.store import open_zarr
from dask_score.storage import Location

T = TypeVar("T")


def open_zarr_object(array: Any, warnings: list[str]) -> FeatureSource:
    location = _location_of(array.store, array.path)
    opened = open_zarr(location, config.Features(path=["X"]))
    warnings += opened.warnings
    return opened.features


def _location_of(store: Any, key: str) -> Location:
    from zarr.storage import LocalStore, ZipStore

    if type(store) is LocalStore:
        return Location(str((store.root / key).absolute()))
    if isinstance(store, ZipStore) and not is_being_written(store):
        root = zip_root(Location(f"zip://::{store.path.absolute()}"))
        if root is not None:
            return (root.parent if root.member else root) / key
    return _StoreKey(posixpath.join(f"<{type(store).__name__}>", key).rstrip("/"), store=store, key=key)


def is_being_written(store: Any) -> bool:
    """A zip file that is still open has no directory yet. One that was closed would be emptied by opening its store."""
    return not store.read_only and store._is_open


@dataclass(frozen=True)
class _StoreKey(Location):
    """A key of any of zarr-python's stores."""

    store: Any = field(kw_only=True, compare=False)
    key: str = field(kw_only=True)

    def __repr__(self) -> str:
        return str(self)

    def __getstate__(self) -> dict[str, Any]:
        from zarr.storage import ZipStore

        if isinstance(self.store, ZipStore):  # each worker would open it for writing, which empties it
            raise InputError(f"{self.store.path} is still open for writing, so workers cannot read it. Close it first.")
        return self.__dict__

    def __truediv__(self, name: str) -> _StoreKey:
        return _StoreKey(f"{self.url}/{name}", store=self.store, key=posixpath.join(self.key, name))

    @property
    def parent(self) -> _StoreKey:
        return _StoreKey(posixpath.dirname(self.url), store=self.store, key=posixpath.dirname(self.key))

    @property
    def is_local(self) -> bool:
        return False

    @property
    def name(self) -> str:
        return posixpath.basename(self.key)

    def exists(self) -> bool:
        return on_zarrs_loop(self.store.exists(self.key))

    def files_below(self) -> dict[str, dict[str, Any]]:
        if not self.store.supports_listing:
            raise NotImplementedError
        prefix = posixpath.join(self.key, "")
        keys = on_zarrs_loop(_collect(self.store.list_prefix(prefix)))
        return {key.removeprefix(prefix): {"size": None} for key in keys}

    def read(self) -> bytes:
        return bytes(self.read_part(None, None))

    def read_part(self, start: int | None, stop: int | None) -> Any:
        from zarr.abc.store import RangeByteRequest, SuffixByteRequest
        from zarr.buffer import default_buffer_prototype

        part: Any = None
        if start is not None:
            part = SuffixByteRequest(-start) if stop is None else RangeByteRequest(start, stop)
        stored = self.retry(lambda: on_zarrs_loop(self.store.get(self.key, default_buffer_prototype(), part)))
        if stored is None:
            raise FileNotFoundError(self.url)
        return stored.as_numpy_array().data.toreadonly()  # it may be the store's own memory


def on_zarrs_loop(coroutine: Coroutine[Any, Any, T]) -> T:
    """A remote store's connections belong to zarr-python's own event loop, which is private."""
    from zarr.core.sync import sync

    return sync(coroutine)


async def _collect(keys: AsyncIterator[str]) -> list[str]:
    return [key async for key in keys]
