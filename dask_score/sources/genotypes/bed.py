"""PLINK 1's .bed: after three marker bytes, each variant in turn, at two bits a sample."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_score.errors import InputError
from dask_score.sources.fetching import Fetcher, Span, fresh_bytes
from dask_score.sources.files import InputFile, reading
from dask_score.sources.genotypes.base import MISSING_CALL, ReadCalls, runs
from dask_score.sources.genotypes.plink_text import PlinkSamples, PlinkVariants
from dask_score.storage import Location

_MARKER = b"\x6c\x1b\x01"
_SAMPLE_MAJOR_MARKER = b"\x6c\x1b\x00"
# A band's responses and covariates stay in the cache while its tiles pass.
BAND_ROWS = 2**13
TILE_CELLS = 2**21
# Up to this many samples a task reads whole variants, which follow one another in the file.
_BLOCK_ROWS = 2**20


@dataclass(frozen=True)
class BedCalls:
    location: Location
    samples: int

    dtype = np.dtype(np.int8)
    missing_code = float(MISSING_CALL)
    band_rows = BAND_ROWS
    block_rows = _BLOCK_ROWS
    chunk_variants = 1

    @property
    def variant_bytes(self) -> int:
        return -(-self.samples // 4)

    def group_variants(self, rows: int) -> int:
        return max(TILE_CELLS // rows, 16)

    def reading_bytes(self, rows: int, variants: int) -> int:
        copies = 1 if self.location.is_local else 2
        return copies * variants * (rows // 4 + 2)

    @contextmanager
    def open(self, groups: Sequence[np.ndarray], rows: range) -> Iterator[ReadCalls]:
        """The block is held as it is stored, since every band needs a little of each variant."""
        from dask_score.sources.genotypes.counting import unpack_bed

        first_byte = rows.start // 4
        stored = range(first_byte, -(-rows.stop // 4))
        with reading(self.location):
            packed = self.location.retry(partial(self._fetch, groups, stored))

        def read(group: int, band: range) -> np.ndarray:
            own = packed[group][:, band.start // 4 - first_byte : -(-band.stop // 4) - first_byte]
            counts = fresh_bytes(4 * own.size).view(np.uint32).reshape(own.shape)
            unpack_bed(own, counts)
            return counts.view(np.int8)[:, band.start % 4 :][:, : len(band)]

        yield read

    def _fetch(self, groups: Sequence[np.ndarray], stored: range) -> list[np.ndarray]:
        """These bytes of each variant, as an array for each group."""
        packed = [fresh_bytes(len(group) * len(stored)).reshape(len(group), len(stored)) for group in groups]
        starts, targets = [], []
        for group, memory in zip(groups, packed, strict=True):
            adjoining = group - np.arange(len(group)) if len(stored) == self.variant_bytes else group
            for run in runs(adjoining):
                starts.append(len(_MARKER) + int(group[run.start]) * self.variant_bytes + stored.start)
                targets.append(memory[run].reshape(-1))
        if _read_into(self.location, starts, targets) != sum(map(len, targets)):
            raise InputError(f"{self.location} became shorter while it was read. Let its writer finish first.")
        return packed


def _read_into(location: Location, starts: Sequence[int], targets: Sequence[np.ndarray]) -> int:
    """Fill each target from its place in the file, and count the bytes that were there."""
    count = 0
    if location.is_local:
        with open(location.path, "rb") as file:
            for start, target in zip(starts, targets, strict=True):
                file.seek(start)
                count += file.readinto(target.data)
        return count
    spans = [Span.between(location, start, start + len(target)) for start, target in zip(starts, targets, strict=True)]
    for reply, target in zip(next(Fetcher([spans])), targets, strict=True):
        assert reply is not None
        target[: len(reply)] = reply
        count += len(reply)
    return count


def open_bed(file: InputFile, samples: PlinkSamples, variants: PlinkVariants) -> BedCalls:
    location = file.location
    marker = np.zeros(len(_MARKER), np.uint8)
    if file.size:
        with reading(location):
            location.retry(partial(_read_into, location, [0], [marker]))
    if marker.tobytes() == _SAMPLE_MAJOR_MARKER:
        raise InputError(
            f"{location} is stored sample by sample, as early versions of PLINK did. "
            "Write it again with `plink2 --make-bed`."
        )
    if marker.tobytes() != _MARKER:
        raise InputError(f"{location} does not start as a PLINK .bed file does. Check the path, or copy it again.")
    calls = BedCalls(location, samples.rows)
    needed = len(_MARKER) + len(variants) * calls.variant_bytes
    if file.size != needed:
        raise InputError(
            f"{location} has {file.size:,} bytes, but the {len(variants):,} variants of {variants.location} and the "
            f"{samples.rows:,} samples of {samples.where} take {needed:,}. One of the three is cut short or belongs "
            "to another set: copy them again."
        )
    _check_padding(calls, len(variants), samples.where)
    return calls


def _check_padding(calls: BedCalls, variants: int, samples_file: str) -> None:
    """A .fam file that lacks up to three lines fits the size, but leaves calls in bits that should be unused."""
    if not (used := calls.samples % 4):
        return
    tried = np.unique(np.linspace(0, variants - 1, 32).astype(np.int64))
    last_bytes = np.zeros((len(tried), 1), np.uint8)
    starts = (len(_MARKER) + (tried + 1) * calls.variant_bytes - 1).tolist()
    calls.location.retry(partial(_read_into, calls.location, starts, list(last_bytes)))
    # Writers fill the unused bits with one pattern, mostly zeros.
    if len(np.unique(last_bytes >> 2 * used)) > 1:
        raise InputError(
            f"{calls.location} holds calls for more than the {calls.samples:,} samples of {samples_file}. "
            "That file has lost lines or belongs to another set: copy it again. If it is right, `plink2 --make-bed` "
            "writes the set without those calls."
        )
