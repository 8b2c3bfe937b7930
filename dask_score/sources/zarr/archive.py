"""A Zarr store in a zip file, read in place."""

from __future__ import annotations

import posixpath
import struct
import zipfile
import zlib
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from dask_score.errors import InputError
from dask_score.sources.reading.files import InputFile, describe_file, reading
from dask_score.storage import Location

_LOCAL_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and of the extra field that follow it


@dataclass(frozen=True)
class ZipMember(Location):
    """A file or folder within the archive."""

    archive: InputFile = field(kw_only=True)
    member: str = field(kw_only=True)

    def __repr__(self) -> str:
        return str(self)

    def __truediv__(self, name: str) -> ZipMember:
        return _member(self.archive, posixpath.join(self.member, name))

    @property
    def parent(self) -> ZipMember:
        return _member(self.archive, posixpath.dirname(self.member))

    @property
    def is_local(self) -> bool:
        return False  # it is no file of the operating system

    @property
    def is_web(self) -> bool:
        return False

    @property
    def name(self) -> str:
        return posixpath.basename(self.member) or self.archive.location.name

    def exists(self) -> bool:
        return self.archive.location.exists() and (self.member in _index(self.archive) or bool(self.files_below()))

    def hides_absence(self) -> bool:
        return False

    def children(self) -> list[str]:
        return sorted({name.partition("/")[0] for name in self.files_below()})

    def files_below(self) -> dict[str, dict[str, Any]]:
        prefix = posixpath.join(self.member, "")
        return {
            name.removeprefix(prefix): {"size": entry.file_size, "etag": f"{entry.CRC:x}"}
            for name, entry in _index(self.archive).items()
            if name.startswith(prefix)
        }

    def read(self) -> bytes:
        return bytes(self.read_part(None, None))

    def read_part(self, start: int | None, stop: int | None) -> Any:
        entry = _index(self.archive).get(self.member)
        if entry is None:
            raise FileNotFoundError(self.url)
        try:
            if entry.compress_type != zipfile.ZIP_STORED or entry.flag_bits & 1:  # the flag marks encryption
                return _opened(self.archive).read(entry)[start:stop]
            return self._read_stored(entry, *slice(start, stop).indices(entry.file_size)[:2])
        except (zipfile.BadZipFile, zlib.error, struct.error, EOFError, RuntimeError) as error:
            raise InputError(f"{self} cannot be unpacked ({error}). Copy the archive again, or unpack it.") from None

    def _read_stored(self, entry: zipfile.ZipInfo, start: int, stop: int) -> Any:
        """zipfile would serve one thread at a time, and read a shard from its start for each chunk in it."""
        if start >= stop:
            return b""
        file = self.archive.location
        header_end = entry.header_offset + _LOCAL_HEADER.size
        first = header_end + sum(_LOCAL_HEADER.unpack(file.read_part(entry.header_offset, header_end)))
        data = file.read_part(first + start, first + stop)
        if stop - start == entry.file_size and zlib.crc32(data) != entry.CRC:
            raise zipfile.BadZipFile("its checksum differs")
        return data


def _member(archive: InputFile, member: str) -> ZipMember:
    url = (archive.location / member).url if member else archive.location.url
    return ZipMember(url, archive.location.options, archive=archive, member=member)


def zip_root(location: Location) -> ZipMember | None:
    """The top of the zip file that the location names, or its only folder; None if it names none."""
    if isinstance(location, ZipMember):
        return None
    member = ""
    if location.url.startswith(("zip://", "zip::")):  # fsspec's spelling: zip://folder::archive
        inner, _, outer = location.url.partition("::")
        member = inner.removeprefix("zip").removeprefix("://").strip("/")
        location = Location(outer, location.options)
    elif not location.name.lower().endswith(".zip") or location.name.lower().endswith((".csv.zip", ".tsv.zip")):
        return None
    try:
        root = _member(describe_file(location), member)
        names = [name for name in root.children() if name != "__MACOSX"]
    except (InputError, IsADirectoryError):  # a pattern, a folder or no file: the caller will say so
        return None
    except zipfile.BadZipFile as error:
        raise InputError(f"{location}: this archive cannot be opened ({error}). Copy it again.") from None
    if len(names) == 1 and (root / names[0]).files_below():
        return root / names[0]
    return root


@lru_cache(maxsize=32)
def _opened(archive: InputFile) -> zipfile.ZipFile:
    with reading(archive.location):
        return zipfile.ZipFile(archive.location.open())


@lru_cache(maxsize=32)
def _index(archive: InputFile) -> dict[str, zipfile.ZipInfo]:
    # Where a key was written twice, the later entry counts.
    return {entry.filename: entry for entry in _opened(archive).infolist() if not entry.is_dir()}
