"""PLINK 2's .pgen, through pgenlib."""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from dask_score.errors import InputError
from dask_score.sources.base import TILE_BYTES
from dask_score.sources.genotypes.base import MISSING_CALL
from dask_score.sources.genotypes.plink_text import PlinkSamples, PlinkVariants
from dask_score.sources.reading.fetching import fresh_bytes
from dask_score.sources.reading.files import InputFile, reading
from dask_score.storage import Location

# A variant is compressed as a whole, so each further band would decode it again.
_BAND_ROWS = 2**18
_HEADER = struct.Struct("<2sBIIB")  # marker, mode, variants, samples, layout of the index
_MARKER = b"\x6c\x1b"
_BED_MODE, _HARD_CALL_MODE, _INDEXED_MODES = 0x01, 0x02, (0x10, 0x11)
_INDEX_BLOCK = 2**16  # variants
_MULTIALLELIC, _DOSAGES = 0x08, 0x60  # bits of a record's type


@dataclass(frozen=True)
class PgenCalls:
    location: Location
    samples: int
    variants: int
    has_dosages: bool
    is_multiallelic: bool

    missing_code = float(MISSING_CALL)
    band_rows = _BAND_ROWS
    block_rows = 4 * _BAND_ROWS
    chunk_variants = 1

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.has_dosages else np.int8)

    def group_variants(self, rows: int) -> int:
        return max(TILE_BYTES // (rows * self.dtype.itemsize), 16)

    def reading_bytes(self, rows: int, variants: int) -> int:
        index = self.variants * (25 if self.is_multiallelic else 9)
        return index + 160 * self.samples

    def read(self, groups: Sequence[np.ndarray], bands: Sequence[range]) -> Iterator[np.ndarray]:
        from dask_score.sources.genotypes.counting import count_others

        with self._reader() as reader:
            for band in bands:
                is_whole = len(band) == self.samples
                reader.change_sample_subset(None if is_whole else np.arange(band.start, band.stop, dtype=np.uint32))
                for group in groups:
                    counts = self._reference_counts(reader, group, len(band))
                    count_others(counts)
                    yield counts

    def check_last_variant(self) -> None:
        with self._reader() as reader:
            self._reference_counts(reader, np.array([self.variants - 1]), self.samples)

    def _reference_counts(self, reader: Any, variants: np.ndarray, rows: int) -> np.ndarray:
        counts = fresh_bytes(len(variants) * rows * self.dtype.itemsize).view(self.dtype).reshape(-1, rows)
        read = reader.read_dosages_list if self.has_dosages else reader.read_list
        try:
            read(variants.astype(np.uint32), counts, allele_idx=0)
        except RuntimeError as error:
            raise self._damaged(error) from None
        return counts

    def _reader(self) -> Any:
        try:
            import pgenlib
        except ImportError:
            raise InputError(
                f"{self.location}: reading .pgen needs pgenlib. Install dask-score with its `genetics` extra."
            ) from None
        # pgenlib insists on the variants' numbers of alleles, which do not matter for counting the reference allele.
        offsets = np.arange(0, 2 * self.variants + 1, 2, dtype=np.uintp) if self.is_multiallelic else None
        try:
            return pgenlib.PgenReader(
                os.fsencode(self.location.path), self.samples, self.variants, allele_idx_offsets=offsets
            )
        except RuntimeError as error:
            raise self._damaged(error) from None

    def _damaged(self, error: RuntimeError) -> InputError:
        reason = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error.args[0]
        return InputError(f"{self.location} is cut short or damaged ({reason.strip().rstrip('.')}). Copy it again.")


def open_pgen(file: InputFile, samples: PlinkSamples, variants: PlinkVariants) -> PgenCalls:
    location = file.location
    if not location.is_local:
        raise InputError(
            f"{location}: pgenlib reads only local files. Download it, or store it as .bed with `plink2 --make-bed`."
        )
    with reading(location), open(location.path, "rb") as stored:
        header = stored.read(_HEADER.size).ljust(_HEADER.size, b"\0")
        marker, mode, variant_count, sample_count, layout = _HEADER.unpack(header)
        if marker != _MARKER:
            raise InputError(f"{location} does not start as a .pgen file does. Check the path, or copy it again.")
        if mode in (_HARD_CALL_MODE, *_INDEXED_MODES) and (variant_count, sample_count) != (
            len(variants),
            samples.rows,
        ):
            raise InputError(
                f"{location} holds {variant_count:,} variants and {sample_count:,} samples, but {variants.location} "
                f"has {len(variants):,} and {samples.where} has {samples.rows:,}. One of the three is cut short or "
                "belongs to another set: copy them again."
            )
        if mode in (_BED_MODE, _HARD_CALL_MODE):
            kinds = 0
        elif mode in _INDEXED_MODES and layout & 0x0F < 8:
            kinds = _record_kinds(stored, variant_count, layout)
        else:
            kinds = _MULTIALLELIC | _DOSAGES  # slower, but right for any file
    calls = PgenCalls(location, samples.rows, len(variants), bool(kinds & _DOSAGES), bool(kinds & _MULTIALLELIC))
    calls.check_last_variant()
    return calls


def _record_kinds(stored: IO[bytes], variants: int, layout: int) -> int:
    """The bits that are set in the type of any record. pgenlib does not tell whether a file has dosages."""
    type_bits = 8 if layout & 0x04 else 4
    length_bytes = (layout & 0x03) + 1
    allele_count_bytes = layout >> 4 & 0x03
    has_reference_flags = layout >> 6 == 3
    firsts = range(0, variants, _INDEX_BLOCK)
    stored.seek(_HEADER.size + 8 * len(firsts))
    kinds = 0
    for first in firsts:
        count = min(_INDEX_BLOCK, variants - first)
        types = np.frombuffer(stored.read(-(-count * type_bits // 8)), np.uint8)
        kinds |= int(np.bitwise_or.reduce(types))
        flag_bytes = -(-count // 8) if has_reference_flags else 0
        stored.seek(count * (length_bytes + allele_count_bytes) + flag_bytes, os.SEEK_CUR)
    return kinds if type_bits == 8 else (kinds | kinds >> 4) & 0x0F
