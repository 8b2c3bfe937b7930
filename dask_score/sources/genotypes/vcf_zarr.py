"""VCF Zarr, as bio2zarr and sgkit write it: arrays along the dimensions `variants` and `samples`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.errors import InputError, listing, suggestion
from dask_score.sources.genotypes.base import MISSING_CALL, SAMPLE_ID, GenotypeFile, variant_table
from dask_score.sources.reading.fetching import fresh_bytes
from dask_score.sources.runs import covering_chunks
from dask_score.sources.text import as_text
from dask_score.sources.zarr.array import Cursor, ZarrArray, open_array
from dask_score.sources.zarr.inventory import Inventory
from dask_score.sources.zarr.nodes import Node
from dask_score.sources.zarr.vectors import open_vector, text_array

GENOTYPES = "call_genotype"
_CALL_DIMENSIONS = ("variants", "samples")
# A dosage may be given for each alternative allele, or for each copy of the chromosome. Either way the parts add up.
_SUMMED_DIMENSIONS = ("alt_alleles", "ploidy")
# What pads a call that has fewer parts than the array has room for: an integer, and the bits of one NaN.
_INTEGER_FILL, _FLOAT32_FILL = -2, 0x7F800002
_SHORTEST_BAND = 2**12


def is_vcf_zarr(root: Node, array: str | None) -> bool:
    """Whether this is such a store, and `array` is none or one of its calls."""
    if root.is_array or not ("vcf_zarr_version" in root.attributes or root.child("variant_position")):
        return False
    node = root.child(array) if array else None
    return node is None or node.dimensions[:2] == _CALL_DIMENSIONS


def open_vcf_zarr(root: Node, array: str | None, absent_chunks: str) -> GenotypeFile:
    inventory = Inventory(absent_chunks)
    node = _calls_node(root, array)
    calls = VcfCalls(inventory.open(node), is_dosage=node.location.name != GENOTYPES)
    variant_count, sample_count = calls.array.shape[:2]
    samples = VcfSamples(root, sample_count, inventory)
    variants = VcfVariants(root, variant_count, inventory)
    height, width = calls.array.chunk_shape[1::-1]
    description = f"VCF Zarr, {node.location.name}, chunks of {height:,} × {width:,}"
    return GenotypeFile(
        root.location, description, samples, variants, calls, [inventory.fingerprint], inventory.warnings
    )


def _calls_node(root: Node, array: str | None) -> Node:
    node = root.child(array or GENOTYPES)
    if node is None:
        calls = [name for name, member in root.members.items() if _can_be_counted(member)]
        if not calls:
            raise InputError(f"{root.location} holds no {GENOTYPES} and no dosages. Copy or write the store again.")
        raise InputError(
            f"{root.location} has no array {array or GENOTYPES!r}.{suggestion(array or '', calls)} "
            f"Set `features.array` to one of {listing(calls)}."
        )
    shape = node.document.get("shape", ())
    is_genotypes = node.location.name == GENOTYPES
    kinds = "i" if is_genotypes else "iuf"
    if not _can_be_counted(node) or (is_genotypes and len(shape) != 3) or open_array(node).dtype.kind not in kinds:
        raise InputError(
            f"{node.location} holds neither genotypes nor dosages: its dimensions are {listing(node.dimensions)}. "
            f"Set `features.array` to numbers with one value a call, such as call_DS, or remove it for {GENOTYPES}."
        )
    if 0 in shape:
        raise InputError(f"{node.location} is empty: its shape is {tuple(shape)}. Check the path.")
    return node


def _can_be_counted(node: Node) -> bool:
    dimensions = node.dimensions
    if dimensions[:2] != _CALL_DIMENSIONS or node.location.name.endswith(("_mask", "_phased", "_fill")):
        return False
    return len(dimensions) == 2 or (len(dimensions) == 3 and dimensions[2] in _SUMMED_DIMENSIONS)


@dataclass(frozen=True)
class VcfCalls:
    array: ZarrArray  # variants × samples, and perhaps × parts
    is_dosage: bool

    @property
    def dtype(self) -> np.dtype:
        return np.promote_types(self.array.dtype, np.float32) if self.is_dosage else np.dtype(np.int8)

    @property
    def missing_code(self) -> float:
        return math.nan if self.is_dosage else float(MISSING_CALL)

    @property
    def band_rows(self) -> int:
        height = self.array.chunk_shape[1]
        return height * max(_SHORTEST_BAND // height, 1)

    @property
    def block_rows(self) -> int:
        return self.band_rows

    @property
    def chunk_variants(self) -> int:
        return self.array.chunk_shape[0]

    def group_variants(self, rows: int) -> int:
        return self.chunk_variants

    def reading_bytes(self, rows: int, variants: int) -> int:
        cells = math.prod([*self.array.chunk_shape[:2], *self.array.shape[2:]])
        return self.array.reading_bytes + 3 * cells * self.dtype.itemsize

    def read(self, groups: Sequence[np.ndarray], bands: Sequence[range]) -> Iterator[np.ndarray]:
        """Each group lies in one chunk of variants."""
        chunks = self.array.read_chunks(
            (int(group[0]) // self.chunk_variants, number, *depth)
            for band, group in itertools.product(bands, groups)
            for number, depth in itertools.product(self._sample_chunks(band), self._depths)
        )
        return (self._counted(chunks, group, band) for band, group in itertools.product(bands, groups))

    def _sample_chunks(self, band: range) -> range:
        return covering_chunks(band.start, band.stop, self.array.chunk_shape[1])

    @property
    def _depths(self) -> list[tuple[int, ...]]:
        """The chunks along the parts of a call: nearly always one."""
        return list(itertools.product(*map(range, self.array.chunk_grid[2:])))

    def _counted(self, chunks: Iterator[np.ndarray], variants: np.ndarray, band: range) -> np.ndarray:
        width, height = self.array.chunk_shape[:2]
        within = variants % width
        is_run = within[-1] - within[0] + 1 == len(within)
        chosen = slice(within[0], within[-1] + 1) if is_run else within
        counts = fresh_bytes(len(variants) * len(band) * self.dtype.itemsize).view(self.dtype).reshape(-1, len(band))
        for number in self._sample_chunks(band):
            top = number * height
            start, stop = max(top, band.start), min(top + height, band.stop)
            layers = [np.atleast_3d(next(chunks))[chosen, start - top : stop - top] for _ in self._depths]
            parts = layers[0] if len(layers) == 1 else np.concatenate(layers, axis=2)
            parts = parts[:, :, : math.prod(self.array.shape[2:])]
            count = _add_dosages if self.is_dosage else _count_alleles
            count(parts, counts[:, start - band.start : stop - band.start])
        return counts


def _count_alleles(alleles: np.ndarray, counts: np.ndarray) -> None:
    """Alternative alleles. A haploid call counts twice, as PLINK stores it, and a partly missing call is missing."""
    if alleles.shape[2] == 2:
        from dask_score.sources.genotypes.counting import count_diploid

        pairs = alleles.reshape(len(alleles), -1)
        count_diploid(pairs if pairs.strides[1] == pairs.itemsize else pairs.copy(), counts)
        return
    ploidy = (alleles != _INTEGER_FILL).sum(axis=2, dtype=np.int8)
    counts[:] = (alleles > 0).sum(axis=2, dtype=np.int8)
    counts[ploidy == 1] *= 2
    counts[(ploidy == 0) | (alleles == MISSING_CALL).any(axis=2)] = MISSING_CALL


def _add_dosages(parts: np.ndarray, dosages: np.ndarray) -> None:
    if parts.dtype.kind != "f":
        is_fill = parts == _INTEGER_FILL
        parts = np.where(parts < 0, dosages.dtype.type(np.nan), parts)
    elif parts.dtype == np.float32:
        is_fill = parts.view(np.uint32) == _FLOAT32_FILL
    else:
        is_fill = np.zeros(parts.shape, bool)
    with np.errstate(invalid="ignore"):  # VCF's NaN is a signalling one, and adding to it makes it quiet
        np.add(parts[:, :, 0], 0, out=dosages)
        for part in range(1, parts.shape[2]):
            np.add(dosages, parts[:, :, part], out=dosages, where=~is_fill[:, :, part])


def _open_along(root: Node, name: str, length: int, inventory: Inventory, dimensions: int = 1) -> ZarrArray:
    array = inventory.open(root.require(name))
    if len(array.shape) != dimensions or array.shape[0] != length:
        raise InputError(
            f"{array.location} has the shape {array.shape}, but the calls need {length:,} entries. "
            "Copy or write the store again."
        )
    return array


def _open_contigs(root: Node, count: int, inventory: Inventory) -> ZarrArray:
    """Chunks of the first contig hold only zeros and are not stored. One that is lost would break the order."""
    lenient = Inventory("ignore")
    array = _open_along(root, "variant_contig", count, lenient)
    contigs = Cursor(array).read(0, count)
    if (contigs[1:] < contigs[:-1]).any():
        return _open_along(root, "variant_contig", count, inventory)
    inventory.note(lenient.fingerprint)
    return array


class VcfVariants:
    def __init__(self, root: Node, count: int, inventory: Inventory) -> None:
        self._count = count
        self._contigs = _open_contigs(root, count, inventory)
        self._positions = _open_along(root, "variant_position", count, inventory)
        self._alleles = _open_along(root, "variant_allele", count, inventory, dimensions=2)
        self._names = _open_along(root, "variant_id", count, inventory) if root.child("variant_id") else None
        if "contigs" in root.attributes and not root.child("contig_id"):  # as early versions of sgkit wrote them
            self._contig_names = pa.array(map(str, root.attributes["contigs"]), pa.string())
        else:
            self._contig_names = as_text(open_vector(root.require("contig_id"), inventory.open).whole())

    def __len__(self) -> int:
        return self._count

    def read(self, start: int, stop: int) -> pa.Table:
        contigs = Cursor(self._contigs).read(start, stop)
        if not 0 <= contigs.min() <= contigs.max() < len(self._contig_names):
            raise InputError(f"{self._contigs.location} names a contig that the store lacks. Write the store again.")
        names = pa.nulls(stop - start, pa.string())
        if self._names is not None:
            names = text_array(Cursor(self._names).read(start, stop), self._names)
        positions = pa.array(Cursor(self._positions).read(start, stop).astype(np.int64))
        effect, other = self._read_alleles(start, stop)
        return variant_table(names, self._contig_names.take(contigs), positions, effect, other)

    def _read_alleles(self, start: int, stop: int) -> tuple[pa.Array, pa.Array]:
        """The alternative alleles with commas between them, and the reference allele."""
        array = self._alleles
        height, across = array.chunk_shape[0], range(array.chunk_grid[1])
        numbers = covering_chunks(start, stop, height)
        chunks = array.read_chunks(itertools.product(numbers, across))
        effects, others = [], []
        for number in numbers:
            rows = slice(max(start - number * height, 0), stop - number * height)
            alleles = np.concatenate([next(chunks)[rows] for _ in across], axis=1)[:, : array.shape[1]]
            reference, *alternatives = (text_array(column, array).fill_null("") for column in alleles.T)
            joined = pc.binary_join_element_wise(*alternatives, pa.repeat("", len(reference)), ",")
            joined = pc.ascii_rtrim(joined, ",")  # shorter lists are padded with empty strings
            effects.append(pc.if_else(pc.equal(joined, ""), ".", joined))
            others.append(reference)
        return pa.concat_arrays(effects), pa.concat_arrays(others)


class VcfSamples:
    """`sample_id`, and any other array along the samples, such as a phenotype that was added in sgkit."""

    def __init__(self, root: Node, count: int, inventory: Inventory) -> None:
        self.where = str(root.location)
        self._root = root
        array = _open_along(root, "sample_id", count, inventory)
        self._ids = text_array(Cursor(array).read(0, count), array)

    @cached_property
    def names(self) -> list[str]:
        return [SAMPLE_ID, *(name for name, node in self._root.members.items() if node.dimensions == ("samples",))]

    def ids(self) -> pa.Table:
        return pa.table({SAMPLE_ID: self._ids})

    def column(self, name: str, warnings: list[str]) -> pa.Array:
        if name == SAMPLE_ID:
            return self._ids
        return open_vector(self._root.require(name), open_array).whole()
