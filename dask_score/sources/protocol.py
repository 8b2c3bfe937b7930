"""What a job and `convert` ask of the files that they name, whatever their format."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa

from dask_score.errors import as_yaml
from dask_score.job import config
from dask_score.sources.base import FeatureSource, SampleSource
from dask_score.sources.columns import Columns
from dask_score.sources.samples.join import Ids
from dask_score.storage import Location, is_url

# AnnData's name for the labels of its rows; here it stands for the IDs of any input that has one set of them.
OWN_IDS = "_index"


@dataclass(frozen=True)
class InputRequest:
    """One section of a job, `features` or one of `samples`, with what it takes to open it."""

    locations: Sequence[Location]  # its paths; each may be a file, a folder or a glob
    section: config.Features | config.Samples
    base: Location  # where the section's other relative paths start
    staging: Location  # for rewritten copies
    absent_chunks: str = "warn"
    key_prefix: str = "features."  # how messages spell the section's keys: "--" for `convert`

    def resolve(self, path: str | None) -> Location | None:
        """A file that the section names beside its own, such as that of the features' names."""
        if path is None:
            return None
        path = os.path.expanduser(path)
        url = path if is_url(path) or os.path.isabs(path) else (self.base / path).url
        return Location(url, self.locations[0].options)


class Input(ABC):
    """The opened files of one section. Opening reads only metadata; `features` and `samples` are each called once.

    The defaults suit a matrix whose samples' IDs, if it has any, are its own. A table overrides them.
    """

    where: str  # names the input in messages
    facts: list[object]  # JSON values or bytes that change when the data do, but not when the files are moved
    warnings: list[str]  # these and `facts` may grow until `features` and `samples` have been called
    labels: Collection[str] = frozenset([OWN_IDS])  # columns that label rows: never features, nor matched by patterns
    is_csv = False
    reads_levels = False  # `features` heeds `categorical` itself; else a wrapper codes the numbers that it reads
    names_features = True  # False once it is known that they are only x0, x1, ...

    @property
    @abstractmethod
    def probes(self) -> list[Location]:
        """Files that every worker must be able to read."""

    @property
    @abstractmethod
    def columns(self) -> Columns:
        """The columns that `samples` can give. An input without any raises an InputError that says so."""

    @abstractmethod
    def features(
        self, spec: config.Features, reserved: Sequence[str], model: Sequence[str], ids: Sequence[str]
    ) -> FeatureSource:
        """The features that `spec` chooses, with their annotations and their own missing code.

        Columns in `reserved` are no features. The `model` and `ids` columns will be asked for later.
        """

    @abstractmethod
    def samples(self, columns: Sequence[str], ids: Sequence[str], hold_bytes: int) -> SampleSource:
        """These columns, and `ids` with their spelling kept. Up to `hold_bytes` may be loaded."""

    @abstractmethod
    def ids(self, name: str, rows: int) -> Ids:
        """The first rows of one column of the features' IDs, which `find_ids` or `id_columns` named."""

    def own_ids(self, count: int) -> list[str]:
        """The columns that identify the features' rows where the job names none; [] if there are none.

        `count` is the number of ID columns on the other side: a genotype file gives IID for one, FID and IID for two.
        """
        return []

    def find_ids(self, names: Sequence[str], count: int) -> list[str]:
        """The columns that `features.id` means by `names`, or else the input's own."""
        return list(names) or self.own_ids(count)

    @property
    def id_columns(self) -> Columns:
        """The columns that may hold IDs, for the check of rows that are paired by position."""
        return Columns(self.own_ids(1), self.where)

    def key_candidates(self) -> list[str]:
        """A few columns of any name whose values may be IDs or parts of them, for the same check."""
        return []

    def expect_words(self, labels: Collection[str], mixed: Collection[str]) -> None:  # noqa: B027
        """For a format without types: `labels` keep their spelling, and a word makes one of `mixed` text."""

    def label_columns(self) -> list[str]:
        """The text and categorical columns beside a matrix that belong to its features, as in a converted table."""
        return []

    def can_be_id(self, name: str) -> bool:
        return True

    def is_excluded(self, name: str, spec: config.Features) -> bool:
        return False

    def id_remedy(self, names: Sequence[str]) -> str:
        """Ends the advice to set `samples.id`, for a join on these columns."""
        if all(name in self.labels for name in names):
            return "."
        return f" and `features.id: {as_yaml(names[0] if len(names) == 1 else list(names))}`."

    def doubt_about_order(self) -> str | None:
        """Why the rows may not stand in the order in which they were written."""
        return None

    def feature_columns(self) -> Mapping[str, Callable[[], pa.Array]]:
        """Readers of the columns that describe every stored feature, which `features.annotations` may name."""
        return {}

    def columns_beside(self) -> list[str]:
        """The samples' columns that are stored beside the matrix, which `convert` keeps."""
        return []

    def kept_id_name(self) -> str | None:
        """The one of those columns that holds the IDs."""
        return None
