"""The Zarr store that a job names as its features or its samples. It answers the same questions as a TableInput."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property

from dask_score.job import config
from dask_score.sources.base import SampleSource
from dask_score.sources.columns import Columns
from dask_score.sources.join import Ids
from dask_score.sources.widening import StoredFeatures
from dask_score.sources.zarr.nodes import open_root
from dask_score.sources.zarr.store import ZarrInput, ZarrSamples, open_zarr, open_zarr_samples
from dask_score.storage import Location, is_url

# AnnData's name for the labels of its rows; here it stands for any store's own.
_OWN_IDS = "_index"


class StoreInput:
    is_csv = False
    labels = frozenset([_OWN_IDS])

    def __init__(self, location: Location, job: config.Job, base: Location, has_features: bool) -> None:
        self.where = str(location)
        self.probes = [location]
        self.facts: list[object] = []
        self.warnings: list[str] = []
        self._location = location
        self._job = job
        self._base = base
        self._has_features = has_features
        self._is_converted = open_root(location).conversion is not None

    @cached_property
    def columns(self) -> Columns:
        return Columns(self._samples.schema.names, self.where)

    @property
    def id_columns(self) -> Columns:
        return Columns([_OWN_IDS] if self._store.ids else [], self.where)

    def find_id(self, name: str | None) -> str | None:
        return name or (_OWN_IDS if self._store.ids else None)

    def can_be_id(self, name: str) -> bool:
        return True

    def is_excluded(self, name: str, spec: config.Features) -> bool:
        return False

    def id_remedy(self, name: str) -> str:
        return "."

    def features(
        self, spec: config.Features, reserved: Sequence[str], model: Sequence[str], ids: Sequence[str]
    ) -> StoredFeatures:
        # Only a converted table holds responses among its features: a gene may well share its name with one.
        store = self._open(reserved) if self._is_converted else self._store
        self.facts.append(store.fingerprint)
        self.warnings += store.warnings
        return store.features

    def ids(self, name: str, rows: int) -> Ids:
        assert self._store.ids is not None
        return Ids(self._store.ids()[:rows], self.where if name == _OWN_IDS else f"{self.where}, {name!r}")

    def samples(self, columns: Sequence[str], ids: Sequence[str], hold_bytes: int) -> SampleSource:
        names = list(dict.fromkeys([*columns, *ids]))
        self.facts.append(self._samples.fingerprint(names))
        self.warnings += self._samples.warnings(names, self._job.features.absent_chunks)
        return self._samples

    @cached_property
    def _store(self) -> ZarrInput:
        return self._open([])

    @cached_property
    def _samples(self) -> ZarrSamples:
        if not self._has_features:
            return open_zarr_samples(self._location)
        rows = self._store.features.shape[0]
        return open_zarr_samples(self._location, rows, transpose=self._job.features.transpose)

    def _open(self, reserved: Sequence[str]) -> ZarrInput:
        spec = self._job.features
        return open_zarr(self._location, spec, self._resolve(spec.names), self._resolve(spec.id), reserved=reserved)

    def _resolve(self, path: str | None) -> Location | None:
        if path is None:
            return None
        path = os.path.expanduser(path)
        return Location(
            path if is_url(path) or os.path.isabs(path) else (self._base / path).url, self._job.storage_options
        )
