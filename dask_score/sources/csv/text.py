"""A text file as UTF-8 in pieces of whole lines, whatever its compression and encoding."""

from __future__ import annotations

import codecs
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

import pyarrow as pa

from dask_score.errors import InputError, RunError
from dask_score.sources.reading.files import reading
from dask_score.storage import Location, redact

MAX_LINE_BYTES = 64 * 2**20

_CODECS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OTHER_FORMATS = {
    b"\x93NUMPY": "a NumPy file. Turn it into Zarr with `dask-score convert`",
    b"\x89HDF": "an HDF5 file. Save it as Zarr (for AnnData, with `write_zarr`)",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"PAR1\x15": "a Parquet file. Rename it to end in .parquet",
}
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def guess_code_page(text: str) -> str:
    """Read the bytes that were not UTF-8 (decoded with `surrogateescape`) as Western European Windows does."""
    return re.sub("[\udc80-\udcff]+", lambda found: found[0].translate(_WINDOWS), text)


class Text:
    """Reads on through a file. Where no encoding is known, bytes pass unchanged and `utf8` mends them."""

    def __init__(self, file: IO[bytes], location: Location, encoding: str | None) -> None:
        self._file = file
        self._location = location
        self._unread = self._raw(2**16)
        for magic, remedy in _OTHER_FORMATS.items():
            if self._unread.startswith(magic):
                raise InputError(f"{location}: this is {remedy}.")
        # A byte-order mark is better evidence than the job, which may serve several files.
        self.encoding = _marked_encoding(self._unread) or encoding
        try:
            self._decoder = codecs.getincrementaldecoder(self.encoding)() if self.encoding else None
        except LookupError:
            raise InputError(f"{location}: the encoding {encoding!r} is unknown. Try utf-8 or cp1252.") from None
        self._rest = self._decoded(2**16)
        if b"\0" in self._rest:
            raise InputError(f"{location}: this is not Parquet, Zarr or text. Check the path, or set `encoding`.")
        self._old_mac = b"\r" in self._rest and self._rest.count(b"\n") < len(re.findall(rb"\r(?![\r\n])", self._rest))
        self._rest = self._rest.replace(b"\r", b"\n") if self._old_mac else self._rest

    def lines(self, size: int) -> bytes:
        """About `size` bytes of whole lines, and at least one; nothing at the end of the file."""
        data = self._rest
        while not (end := data.rfind(b"\n", 0, size) + 1 or data.find(b"\n") + 1) or len(data) < size:
            if not end and len(data) > MAX_LINE_BYTES:
                break
            # While a line has not ended, each read doubles what is held.
            lacking = size - len(data) if end else max(size - len(data), len(data))
            more = self._decoded(max(lacking, 2**16))
            if not more:
                self._rest = b""
                data = data.removesuffix(b"\x1a")
                return data if not data or data.endswith(b"\n") else data + b"\n"
            data += more.replace(b"\r", b"\n") if self._old_mac else more
        if not end or (end > MAX_LINE_BYTES and data.find(b"\n") > MAX_LINE_BYTES):
            raise InputError(
                f"{self._location}: a line is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB. "
                "Check that this is a CSV file, or store the table as Parquet or Zarr."
            )
        self._rest = data[end:]
        return data[:end]

    def put_back(self, data: bytes) -> None:
        self._rest = data + self._rest

    def utf8(self, data: bytes) -> bytes:
        if self.encoding or data.isascii():
            return data
        return guess_code_page(data.decode("utf-8", "surrogateescape")).encode()

    def _decoded(self, size: int) -> bytes:
        while True:
            data = self._unread or self._raw(size)
            self._unread = b""
            if self._decoder is None:
                return data
            try:
                text = self._decoder.decode(data, final=not data)
                if text or not data:
                    return text.encode()
            except (UnicodeError, TypeError, AttributeError) as error:
                near = getattr(error, "object", b"")[max(0, getattr(error, "start", 0) - 12) :][:24]
                raise InputError(
                    f"{self._location}: the text near {near!r} is not {self.encoding}. "
                    "Set `encoding` to the file's own, or save it as UTF-8."
                ) from None

    def _raw(self, size: int) -> bytes:
        try:
            return self._file.read(size)
        except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, pa.ArrowInvalid) as error:
            reason = redact(str(error)).rstrip(".")
            if getattr(error, "errno", None):
                raise RunError(f"{self._location}: reading failed ({reason}). Run the job again.") from None
            raise InputError(f"{self._location}: the file is damaged or cut short ({reason}). Copy it again.") from None


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # UTF-16 without a mark: every other byte of digits and delimiters is zero.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) < len(head) // 50 + 1:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


class _Resuming:
    """Retries a remote read from where it stood, so that a passing fault does not end a long stream."""

    def __init__(self, file: IO[bytes], location: Location) -> None:
        self._file = file
        self._location = location

    def read(self, size: int = -1) -> bytes:
        offset = self._file.tell()

        def attempt() -> bytes:
            self._file.seek(offset)
            return self._file.read(size)

        return self._location.retry(attempt)

    def __getattr__(self, name: str) -> object:
        return getattr(self._file, name)


@contextmanager
def open_text(location: Location, encoding: str | None) -> Iterator[Text]:
    """Compression is told by the content, not by the name."""
    with ExitStack() as stack:
        with reading(location):
            file = stack.enter_context(location.open())
            file = file if location.is_local else _Resuming(file, location)  # type: ignore[assignment]
            magic = file.read(10)
            file.seek(0)
        codec = next((codec for start, codec in _CODECS.items() if magic.startswith(start)), None)
        if codec or re.match(rb"BZh\d1AY&SY", magic):
            file = stack.enter_context(pa.CompressedInputStream(pa.PythonFile(file, "r"), codec or "bz2"))
        elif magic.startswith(b"\xfd7zXZ"):
            file = stack.enter_context(lzma.open(file))  # type: ignore[assignment]
        elif magic.startswith(b"PK\x03\x04"):
            file = stack.enter_context(_only_member(file, location))
        yield Text(file, location, encoding)


def _only_member(file: IO[bytes], location: Location) -> IO[bytes]:
    try:
        archive = zipfile.ZipFile(file)
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(names) == 1:
            return archive.open(names[0])
    except (zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"{location}: this archive cannot be opened ({error}). Unpack it first.") from None
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError(f"{location}: this is a spreadsheet. Save the sheet as CSV.")
    raise InputError(f"{location}: this archive holds {len(names)} files. Unpack it, and name the table.")
