"""What stored numbers mean: xarray's codes for missing and its packing, and types that the kernels do not read."""

from __future__ import annotations

import base64
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_score.errors import InputError
from dask_score.sources.zarr.nodes import Node


@dataclass(frozen=True)
class Unpacking:
    """value = stored × scale + offset, and NaN where stored is one of the `missing` codes."""

    dtype: np.dtype
    integer_dtype: np.dtype | None = None  # where the attributes overrule the stored type's sign
    missing: tuple[Any, ...] = ()
    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        gaps = [stored == code for code in self.missing]
        values = stored if self.integer_dtype is None else stored.view(self.integer_dtype)
        packed = (self.scale, self.offset) != (1.0, 0.0)
        values = values.astype(self.dtype, copy=packed or bool(gaps))
        if packed:
            values *= self.scale
            values += self.offset
        for gap in gaps:
            values[gap] = np.nan
        return values


def unpacking(node: Node, stored: np.dtype, fill_value: Any) -> Unpacking:
    """How to read the array's numbers, by the CF conventions as xarray applies them."""
    attributes = node.attributes
    if stored.kind == "b" or (attributes.get("dtype") == "bool" and stored.kind in "iu"):
        return Unpacking(np.dtype(bool))
    try:
        codes = [_number(code) for name in ("_FillValue", "missing_value") for code in _listed(attributes.get(name))]
        (scale,) = map(float, _listed(attributes.get("scale_factor", 1)))
        (offset,) = map(float, _listed(attributes.get("add_offset", 0)))
    except (TypeError, ValueError, struct.error):
        raise InputError(
            f"{node.location}: its attributes _FillValue, missing_value, scale_factor and add_offset must be numbers. "
            "Correct or remove them."
        ) from None
    if fill_value_is_missing(node):
        codes.append(fill_value)
    if str(attributes.get("dtype")).startswith("timedelta") and stored == np.int64:
        codes.append(np.iinfo(np.int64).min)
    missing = tuple(code for code in codes if code == code)

    sign = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
    integer_dtype = np.dtype(f"{sign}{stored.itemsize}") if sign and stored.kind in "iu" else None
    if (scale, offset) != (1.0, 0.0):
        dtype = np.dtype(np.float64)
    elif missing or stored.kind == "f":
        dtype = np.promote_types(stored, np.float32)
    else:
        dtype = stored if integer_dtype is None else integer_dtype
    return Unpacking(dtype, integer_dtype, missing, scale, offset)


def fill_value_is_missing(node: Node) -> bool:
    """In Zarr 2, xarray keeps its code for missing as the array's fill value."""
    document = node.document
    return (
        document["zarr_format"] == 2 and "_ARRAY_DIMENSIONS" in node.attributes and document["fill_value"] is not None
    )


def holds_dates(node: Node) -> bool:
    return " since " in str(node.attributes.get("units", ""))


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def _number(code: Any) -> int | float:
    if isinstance(code, str) and code.endswith("="):  # in Zarr 3, xarray writes a float's bytes in base 64
        return struct.unpack("<d", base64.b64decode(code))[0]
    return code if isinstance(code, int) else float(code)
