"""Text files that give the features' names or the samples' IDs, one a line."""

from __future__ import annotations

import codecs

import pyarrow as pa
import pyarrow.compute as pc

from dask_score.errors import InputError
from dask_score.sources.protocol import InputRequest
from dask_score.storage import Location


def requested_lines(request: InputRequest, key: str, count: int, owners: str) -> pa.Array | None:
    """The `count` entries of the text file that this key of the section names."""
    path = getattr(request.section, key)
    if isinstance(path, list):
        raise InputError(f"{request.key_prefix}{key}: {request.locations[0]} has no columns. Give one text file.")
    file = request.resolve(path)
    if file is None:
        return None
    lines = read_lines(file, request.section.encoding)
    if len(lines) != count:
        raise InputError(
            f"{request.key_prefix}{key}: {file} has {len(lines):,} entries, but {request.locations[0]} has "
            f"{count:,} {owners}. Give one entry a line, without a header, and check {request.key_prefix}transpose."
        )
    return lines


def read_lines(file: Location, encoding: str | None = None) -> pa.Array:
    """The entries of a text file with one a line, without padding or blank lines at the end."""
    try:
        raw = file.read()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode(encoding or ("utf-16" if wide else "utf-8"))
    except (IsADirectoryError, PermissionError, FileNotFoundError) as error:
        raise InputError(
            f"{file} cannot be read ({type(error).__name__}). "
            "Give a text file with one entry a line, or leave the option out to use the input's own labels."
        ) from None
    except (UnicodeError, LookupError):
        raise InputError(
            f"{file} is not {encoding or 'UTF-8'} text. Save it as UTF-8, or name its encoding in `features.encoding`."
        ) from None
    text = text.removeprefix("\ufeff").rstrip().replace("\r\n", "\n").replace("\r", "\n")
    lines = pc.utf8_trim_whitespace(pc.split_pattern(pa.array([text], pa.string()), "\n").flatten())
    if (blank := pc.index(lines, "").as_py()) >= 0:
        raise InputError(f"{file}: line {blank + 1:,} is blank. Give one entry on every line.")
    return lines
