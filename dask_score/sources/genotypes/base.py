"""What a genotype file of any format offers: its samples, its variants and their calls."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.storage import Location

MISSING_CALL = -1
FAMILY_ID, SAMPLE_ID = "FID", "IID"
VARIANT_SCHEMA = pa.schema(
    [
        ("name", pa.string()),
        ("chromosome", pa.string()),
        ("position", pa.int64()),
        ("effect_allele", pa.string()),
        ("other_allele", pa.string()),
    ]
)


class Calls(Protocol):
    """All that a task needs to read one file's genotypes."""

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def missing_code(self) -> float: ...

    @property
    def band_rows(self) -> int:
        """The samples that are best decoded together."""

    @property
    def block_rows(self) -> int:
        """The fewest samples that a task can read without waste."""

    @property
    def chunk_variants(self) -> int:
        """The variants that are stored together."""

    def group_variants(self, rows: int) -> int:
        """The variants that are best decoded together, for so many samples."""

    def reading_bytes(self, rows: int, variants: int) -> int:
        """The memory that `read` takes for such a block, apart from what it returns."""

    def read(self, groups: Sequence[np.ndarray], bands: Sequence[range]) -> Iterator[np.ndarray]:
        """For each band of samples in turn, each group of ascending variants: variants × samples, with contiguous rows.

        Fetching may start with the call.
        """


class Variants(Protocol):
    def __len__(self) -> int: ...

    def read(self, start: int, stop: int) -> pa.Table:
        """These variants, in `VARIANT_SCHEMA`."""


class SampleColumns(Protocol):
    """The samples' IDs, and whatever else the file says of them."""

    @property
    def names(self) -> list[str]: ...

    @property
    def where(self) -> str: ...

    def ids(self) -> pa.Table:
        """`SAMPLE_ID`, after `FAMILY_ID` if the format has families."""

    def column(self, name: str, warnings: list[str]) -> pa.Array: ...


@dataclass(frozen=True)
class GenotypeFile:
    location: Location
    description: str
    samples: SampleColumns
    variants: Variants
    calls: Calls
    facts: list[object]  # change when the file does
    warnings: list[str]


def variant_table(
    name: pa.Array, chromosome: pa.Array, position: pa.Array, effect: pa.Array, other: pa.Array
) -> pa.Table:
    """A variant without an ID is named by its place and alleles, as in 1:10583:G:A."""
    unnamed = pc.is_in(name, pa.array([".", "", None], pa.string()))
    if unnamed.true_count:
        places = pc.binary_join_element_wise(chromosome, position.cast(pa.string()), other, effect, ":")
        name = pc.if_else(unnamed, places, name)
    return pa.table([name, chromosome, position, effect, other], schema=VARIANT_SCHEMA)
