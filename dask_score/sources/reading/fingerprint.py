"""How a change to an input shows, without reading all of it."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

_VERSION_KEYS = (
    *("ETag", "etag", "md5Hash", "generation"),
    *("mtime", "LastModified", "last_modified", "Last-Modified", "created"),
)
_END_BYTES = 2**14


def digest(*facts: object) -> str:
    """A digest of JSON values and bytes."""
    text = json.dumps(facts, sort_keys=True, default=lambda data: hashlib.sha256(data).hexdigest())
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def listed_version(info: Mapping[str, Any]) -> str:
    """The ETag or modification time in fsspec's description of a file."""
    return next((str(info[key]) for key in _VERSION_KEYS if info.get(key)), "")


def ends_digest(path: str, size: int) -> str:
    """Tells apart local files that share their name, size and time, as those unpacked from one archive may."""
    with open(path, "rb", buffering=0) as file:
        head = file.read(_END_BYTES)
        file.seek(max(size - _END_BYTES, 0))
        return digest(head, file.read(_END_BYTES))
