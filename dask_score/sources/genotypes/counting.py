"""The compiled loops that turn stored calls into counts of the effect allele, with −1 for a missing call."""

from __future__ import annotations

import numpy as np

from dask_score.stats.kernels.compiled import at, kernel, use_widest_vectors

_EACH_BYTE = 0x01010101


@kernel("counts")
def unpack_bed(packed: np.ndarray, counts: np.ndarray) -> None:
    """Each byte of `packed` becomes the four bytes of one uint32 of `counts`.

    From the lowest bits up, 00 is two copies of the effect allele, 10 one, 11 none, and 01 a missing call.
    """
    use_widest_vectors()
    for variant in range(packed.shape[0]):
        source, target = at(packed, variant), at(counts, variant)
        for i in range(packed.shape[1]):
            inverted = np.uint32(source[i] ^ 0xFF)
            halves = np.uint32(inverted | inverted << 12)
            spread = np.uint32(halves | halves << 6)
            low = np.uint32(spread & _EACH_BYTE)
            high = np.uint32(spread >> 1 & _EACH_BYTE)
            missing = np.uint32(high & ~low)
            target[i] = np.uint32((low + high) | missing * 0xFF)


@kernel("counts")
def count_others(counts: np.ndarray) -> None:
    """From copies of the reference allele, negative where missing, to copies of all the others."""
    for variant in range(counts.shape[0]):
        own = at(counts, variant)
        for i in range(counts.shape[1]):
            own[i] = -1 if own[i] < 0 else 2 - own[i]


@kernel("counts")
def count_diploid(alleles: np.ndarray, counts: np.ndarray) -> None:
    """From pairs of allele numbers, in which −1 is a missing allele and −2 the absent half of a haploid call."""
    use_widest_vectors()
    for variant in range(counts.shape[0]):
        source, target = at(alleles, variant), at(counts, variant)
        for i in range(counts.shape[1]):
            first, second = source[2 * i], source[2 * i + 1]
            second = first if second == -2 else second
            target[i] = -1 if (first < 0) | (second < 0) else np.int8(first > 0) + np.int8(second > 0)
