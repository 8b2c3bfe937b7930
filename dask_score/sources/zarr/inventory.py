"""One listing of an array's files, which gives both its fingerprint and the count of its absent chunks."""

from __future__ import annotations

import array as packed
import hashlib
import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dask_score.drivers import REQUESTS_AT_ONCE
from dask_score.errors import InputError
from dask_score.sources.reading.fingerprint import digest, listed_version
from dask_score.sources.zarr.array import ABSENT, ZarrArray, open_array
from dask_score.sources.zarr.nodes import METADATA_FILES, Node
from dask_score.storage import Location

# Counting the chunks inside shards costs a read for each shard.
_MOST_LOCAL_SHARDS = 20_000
_MOST_REMOTE_SHARDS = 1_000


@dataclass(frozen=True)
class Listing:
    digest: str
    absent: int | None  # None where the storage cannot list its files
    example: str  # an absent chunk
    exact: bool  # false where chunks inside shards went uncounted
    largest_file: int | None = None


class Inventory:
    """Opens the arrays of one input, and keeps their joint fingerprint and their warnings."""

    def __init__(self, absent_chunks: str, listings: dict[str, Listing] | None = None) -> None:
        """Inventories that share `listings` list each array once."""
        self._listings = {} if listings is None else listings
        self.warnings: list[str] = []
        self._absent_chunks = absent_chunks
        self._facts: list[object] = []

    @property
    def fingerprint(self) -> str:
        return digest(self._facts)

    def note(self, *facts: object) -> None:
        self._facts.append(digest(*facts))

    def open(self, node: Node) -> ZarrArray:
        if own := node.own_array():
            self.note(node.document)
            return own
        array = open_array(node)
        # A mask without gaps has no chunks, so that is no sign of an unfinished copy. Only `convert` writes them all.
        may_be_bare = node.is_mask and not (node.root and node.root.conversion)
        if may_be_bare and _labels_rows(node):
            return array  # an index has no gaps, so its mask cannot change either
        if node.location.url not in self._listings:
            self._listings[node.location.url] = list_chunks(array)
        listing = self._listings[node.location.url]
        self.note(node.document, node.attributes, listing.digest)
        if may_be_bare:
            return array
        if listing.absent is None and self._absent_chunks == "warn":
            warning = (
                f"{(node.root or node).location}: this storage cannot list its files, so a changed chunk goes "
                "unnoticed and an absent one is read as the fill value. To refuse absent chunks, set "
                "`features.absent_chunks: error`."
            )
            if warning not in self.warnings:
                self.warnings.append(warning)
        if listing.absent:
            self._report(array, listing)
        # A chunk that was listed and then cannot be found must never turn into the fill value.
        whole = listing.absent == 0 and listing.exact
        may_lack_chunks = not whole and self._absent_chunks != "error"
        return replace(array, may_lack_chunks=may_lack_chunks, largest_file=listing.largest_file)

    def _report(self, array: ZarrArray, listing: Listing) -> None:
        fact = f"{array.location}: {listing.absent:,} of {math.prod(array.chunk_grid):,} chunks are absent"
        fill = repr(array.fill_value) if isinstance(array.fill_value, str) else str(array.fill_value)
        if self._absent_chunks == "error":
            raise InputError(
                f"{fact}, such as {listing.example}. Copy the store again or, if they hold only the fill value "
                f"{fill}, set `features.absent_chunks: ignore`."
            )
        if self._absent_chunks == "warn":
            self.warnings.append(
                f"{fact}, such as {listing.example}, and were read as the fill value {fill}. That is right if they "
                "held nothing else, and wrong for an unfinished copy. Set `features.absent_chunks` to ignore or error."
            )


def _labels_rows(mask: Node) -> bool:
    table_path, _, column = mask.path.removesuffix("/mask").rpartition("/")
    table = mask.root and (mask.root.child(table_path) if table_path else mask.root)
    return table is not None and table.encoding == "dataframe" and column == table.index_name


def list_chunks(array: ZarrArray) -> Listing:
    per_file = array.sharding.chunks if array.sharding else (1,) * len(array.shape)
    grid = tuple(-(-count // step) for count, step in zip(array.chunk_grid, per_file, strict=True))
    number = re.escape(array.key_separator).join([r"(0|[1-9][0-9]*)"] * len(grid))
    pattern = re.compile(re.escape(array.key_prefix) + number)
    found = packed.array("q")
    total = largest = 0
    listable = False
    for key, size, version in _files(array.location):
        listable = listable or key in METADATA_FILES
        match = pattern.fullmatch(key)
        file = list(map(int, match.groups())) if match else None
        if file and all(map(int.__lt__, file, grid)):
            found.extend(file)
            largest = max(largest, size or 0)
            # A sum does not depend on the order of the listing, so nothing has to be held and sorted.
            total += int.from_bytes(hashlib.blake2b(f"{key} {size} {version}".encode(), digest_size=16).digest())
    if not listable:
        return Listing("", None, "", exact=False)

    files = np.array(found, np.int64).reshape(-1, len(grid))
    within = np.minimum(per_file, np.array(array.chunk_grid) - files * per_file)
    absent = math.prod(array.chunk_grid) - int(within.prod(axis=1).sum())
    example = ""
    if absent:
        numbers = np.sort(np.ravel_multi_index(tuple(files.T), grid))
        first_gap = np.count_nonzero(numbers == np.arange(len(numbers)))
        example = f"{'shard' if array.sharding else 'chunk'} {array.key(map(int, np.unravel_index(first_gap, grid)))}"
    cheap = len(files) <= (_MOST_LOCAL_SHARDS if array.location.is_local else _MOST_REMOTE_SHARDS)
    if array.sharding and cheap:
        for count, label in _absent_within_shards(array, files, within):
            absent = absent + count
            example = example or label
    return Listing(f"{total:x}", absent, example, exact=cheap or not array.sharding, largest_file=largest or None)


def _absent_within_shards(array: ZarrArray, shards: np.ndarray, within: np.ndarray) -> Iterator[tuple[int, str]]:
    for start in range(0, len(shards), REQUESTS_AT_ONCE):
        keys = [array.key(shard) for shard in shards[start : start + REQUESTS_AT_ONCE].tolist()]
        for key, index, extent in zip(keys, array.shard_indexes(keys), within[start:], strict=False):
            if index is not None and len(gaps := np.argwhere(index[..., 0][tuple(map(slice, extent))] == ABSENT)):
                yield len(gaps), f"chunk {gaps[0].tolist()} of shard {key}"


def _files(folder: Location) -> Iterator[tuple[str, int | None, str]]:
    """Every file's relative name, with its size and its time or ETag."""
    if folder.is_local:
        try:
            yield from _local_files(folder.path, "")
        except PermissionError as error:
            raise InputError(f"{error.filename}: permission denied. Check the store's permissions.") from None
        return
    # A web server, or a bucket that may be read but not listed, yields nothing.
    if not folder.is_web:
        with suppress(PermissionError, NotImplementedError):
            for name, facts in folder.files_below().items():
                yield name, facts["size"], listed_version(facts)


def _local_files(folder: str, prefix: str) -> Iterator[tuple[str, int | None, str]]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from _local_files(entry.path, f"{prefix}{entry.name}/")
            elif entry.is_file():  # a broken link is an absent chunk
                facts = entry.stat()
                yield prefix + entry.name, facts.st_size, str(facts.st_mtime_ns)
