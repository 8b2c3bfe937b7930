"""A 1-D column of a Zarr store as Arrow: a plain array, or one of AnnData's categorical and nullable groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dask_score.errors import InputError
from dask_score.sources.zarr.array import Cursor, ZarrArray
from dask_score.sources.zarr.nodes import Node
from dask_score.sources.zarr.values import Unpacking, holds_dates, unpacking

PIECE_ROWS = 2**18
_NULLABLE_ENCODINGS = ("nullable-integer", "nullable-boolean", "nullable-string-array")


@dataclass(frozen=True)
class Vector:
    values: ZarrArray
    unpack: Unpacking | None  # None for text
    mask: ZarrArray | None = None  # true where a value is missing
    categories: Vector | None = None  # if given, the values are positions in it
    is_ordered: bool = False  # the categories stand lowest first

    def __len__(self) -> int:
        return self.values.shape[0]

    @property
    def type(self) -> pa.DataType:
        if self.categories is not None:
            return pa.dictionary(pa.int32(), self.categories.type, self.is_ordered)
        return pa.string() if self.unpack is None else pa.from_numpy_dtype(self.unpack.dtype)

    @property
    def arrays(self) -> list[ZarrArray]:
        """Those of which a reader holds one chunk."""
        return [self.values] if self.mask is None else [self.values, self.mask]

    def pieces(self, rows: range, step: int = PIECE_ROWS) -> Iterator[pa.Array]:
        cursor = Cursor(self.values)
        mask_cursor = Cursor(self.mask) if self.mask else None
        cursor.expect(rows.start, rows.stop)
        if mask_cursor:
            mask_cursor.expect(rows.start, rows.stop)
        levels = None if self.categories is None else self.categories.whole()
        for start in range(rows.start, rows.stop, step):
            stop = min(start + step, rows.stop)
            values = cursor.read(start, stop)
            mask = mask_cursor.read(start, stop) if mask_cursor else None
            if levels is not None:
                yield self._categorical(values, levels)
            elif self.unpack is not None:
                yield pa.array(self.unpack(values), mask=mask)
            else:
                yield text_array(values, self.values, mask)

    def whole(self) -> pa.Array:
        return pa.chunked_array(list(self.pieces(range(len(self)))), self.type).combine_chunks()

    def _categorical(self, codes: np.ndarray, levels: pa.Array) -> pa.Array:
        if codes.max() >= len(levels):
            raise InputError(
                f"{self.values.location} is damaged: it holds the code {codes.max()} but has {len(levels)} "
                "categories. Copy or write the store again."
            )
        indices = pa.array(codes.astype(np.int32), mask=codes < 0)
        return pa.DictionaryArray.from_arrays(indices, levels, ordered=self.is_ordered)


def text_array(values: np.ndarray, array: ZarrArray, mask: np.ndarray | None = None) -> pa.Array:
    try:
        return pa.array(values.astype(object), mask=mask).cast(pa.string())
    except (pa.ArrowException, UnicodeError):
        raise InputError(f"{array.location} is not UTF-8 text. Write it again as strings.") from None


def values_node(node: Node) -> Node | None:
    """The 1-D array that gives this column its length, or None if the node is no column."""
    if node.encoding == "categorical":
        node = node.require("codes")
    elif node.encoding in _NULLABLE_ENCODINGS:
        node = node.require("values")
    return node if node.is_array and len(node.document["shape"]) == 1 else None


def open_vector(node: Node, opener: Callable[[Node], ZarrArray]) -> Vector:
    stored = values_node(node)
    if stored is None:
        raise InputError(f"{node.location} is not a 1-D array. Name one that is.")
    values = opener(stored)
    if values.dtype.kind not in "biufUSTO" or holds_dates(stored):
        held = "dates" if holds_dates(stored) else f"{values.dtype} values"
        raise InputError(f"{node.location} holds {held}. Use an array of numbers, booleans or text.")
    unpack = unpacking(stored, values.dtype, values.fill_value) if values.dtype.kind in "biuf" else None
    if node.encoding in _NULLABLE_ENCODINGS:
        mask = opener(replace(node.require("mask"), is_mask=True))
        if mask.shape != values.shape or mask.dtype != bool:
            raise InputError(f"{node.location} is damaged: its mask does not fit its values. Write the store again.")
        return Vector(values, unpack, mask=mask)
    categories = node.require("categories") if node.encoding == "categorical" else _early_categories(node)
    if categories is None:
        return Vector(values, unpack)
    is_ordered = bool(node.attributes.get("ordered") or categories.attributes.get("ordered"))
    return Vector(values, unpack, categories=open_vector(categories, opener), is_ordered=is_ordered)


def _early_categories(node: Node) -> Node | None:
    """Before AnnData 0.8, a categorical was a plain array of codes that pointed to its categories."""
    path = node.attributes.get("categories")
    if not (isinstance(path, str) and path.startswith("__categories/")):
        return None
    return node.root and node.root.child(f"{node.path.rpartition('/')[0]}/{path}")
