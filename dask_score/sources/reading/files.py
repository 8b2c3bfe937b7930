"""Find the files of a table: one file, a folder, a glob or a list."""

from __future__ import annotations

import glob
import os
import posixpath
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any
from urllib.parse import unquote

from dask_score.drivers import listed_path
from dask_score.errors import InputError, suggestion
from dask_score.sources.reading.fingerprint import ends_digest, listed_version
from dask_score.sources.reading.table_folders import in_written_order, is_table_log, lies_in_logged_table
from dask_score.storage import OUTPUT_MARKER, Location, gather, has_wildcard, redact

_PARQUET_NAME = re.compile(r"\.(parquet|parq|pq)$", re.IGNORECASE)
_CSV_NAME = re.compile(r"\.(csv|tsv)(\.(gz|bgz|bz2|xz|zst|lz4|zip))?$", re.IGNORECASE)
_SIDE_FILE = re.compile(r"\.(crc|json|md|txt|log|ya?ml)$|\$folder\$$|^(readme|licen[sc]e)$", re.IGNORECASE)

_NO_LISTING = "A web server cannot list a folder or a pattern: give a list of its files."


def has_table_name(name: str) -> bool:
    return bool(_PARQUET_NAME.search(name) or _CSV_NAME.search(name))


@dataclass(frozen=True)
class InputFile:
    location: Location
    label: str  # its name relative to the path in the job
    size: int
    version: str  # changes when the file does: its ETag, or its modification time and a digest of its ends

    @property
    def identity(self) -> tuple[str, int, str]:
        return self.label, self.size, self.version

    @property
    def partitions(self) -> dict[str, str | None]:
        """The key=value folders of a Hive layout."""
        pairs = (folder.split("=", 1) for folder in self.label.split("/")[:-1] if "=" in folder)
        return {unquote(key): None if text == "__HIVE_DEFAULT_PARTITION__" else unquote(text) for key, text in pairs}

    def is_parquet(self) -> bool:
        if has_table_name(self.label):
            return bool(_PARQUET_NAME.search(self.label))
        with reading(self.location), self.location.open() as file:
            return file.read(5) == b"PAR1\x15"


@contextmanager
def reading(location: Location) -> Iterator[None]:
    """Turn a missing or forbidden file into an error that names it."""
    try:
        yield
    except FileNotFoundError:
        nearest = ""
        if location.is_local and os.access(folder := os.path.dirname(location.path) or ".", os.R_OK):
            nearest = suggestion(location.name, os.listdir(folder))
        if location.is_web:
            nearest = f" Check the URL. {_NO_LISTING}"
        raise InputError(f"{location}: no such file or folder.{nearest or ' Check the path.'}") from None
    except NotADirectoryError:
        raise InputError(f"{location}: no such file or folder. Check the path.") from None
    except PermissionError:
        remedy = "Check its permissions." if location.is_local else "Check the credentials in `storage_options`."
        if not location.is_local:
            remedy += " Storage that may not be listed says the same of a wrong path, and of any folder or pattern."
        raise InputError(f"{location}: reading it is not allowed. {remedy}") from None
    except Exception as error:
        if "Credentials" not in type(error).__name__:
            raise
        raise InputError(f"{location}: {redact(str(error))}. Give credentials in `storage_options`.") from None


def changed(location: Location) -> InputError:
    return InputError(
        f"{location}: the file changed while the job ran. Let its writer finish, and run it again with --overwrite."
    )


def describe_file(location: Location) -> InputFile:
    with reading(location):
        return _input_file(location, location.name.partition("?")[0], _info(location, location.path))


def list_files(locations: Sequence[Location]) -> list[InputFile]:
    """A list keeps its order; within a folder or glob, part.2 comes before part.10."""
    each = map if locations[0].is_local else gather
    files = [file for found in each(_files_at, locations) for file in found]
    seen = set()
    for file in files:
        if file.location.url in seen:
            raise InputError(f"{file.location}: this file is given twice, so its rows would count twice. Keep one.")
        seen.add(file.location.url)
    return files


def _info(location: Location, path: str) -> dict[str, Any]:
    # For a link, the size and time that matter are those of its target.
    return location.retry(lambda: location.fs.info(os.path.realpath(path) if location.is_local else path))


def _input_file(location: Location, label: str, info: dict[str, Any]) -> InputFile:
    if location.is_web and info.get("mimetype") == "text/html" and str(info.get("url")).endswith("/"):
        raise InputError(f"{location}: this is the page of a folder. {_NO_LISTING}")
    if info.get("size") is None:
        raise InputError(f"{location}: the server does not tell this file's size. Download it first.")
    version = listed_version(info)
    if location.is_local and info["size"] and info["type"] == "file":
        with reading(location):
            version += " " + ends_digest(location.path, info["size"])
    return InputFile(location, label, int(info["size"]), version)


def _files_at(location: Location) -> list[InputFile]:
    fs = location.fs
    path = location.path.rstrip("/")
    with reading(location):
        root = _literal_start(location, path)
        is_glob = root != path
        if is_glob:
            pattern = glob.escape(root) + path[len(root) :]
            found: dict[str, dict[str, Any]] = {}
            for match, info in location.retry(lambda: fs.glob(pattern, detail=True)).items():
                found.update(_walk(location, match) if info["type"] == "directory" else {match: info})
        else:
            info = _info(location, path)
            if info["type"] != "directory":
                return [_input_file(location, location.name.partition("?")[0], info)]
            found = _walk(location, path)
        root = listed_path(fs, root)
        locate = partial(_beside, location, root)
        labels = {name: name[len(root) :].lstrip("/") for name in found}
        labels = {name: label for name, label in labels.items() if not _is_hidden(label)}
        outputs = _output_folders(location, root, labels.values(), found, is_glob)
        infos = {name: _followed(location, name, found[name]) for name in labels if not name.startswith(outputs)}
        names = [name for name, info in infos.items() if info.get("size") != 0]
        if any(map(has_table_name, names)):
            names = [name for name in names if not _SIDE_FILE.search(posixpath.basename(name))]
        files = [_input_file(locate(name), labels[name], infos[name]) for name in names]
        if lies_in_logged_table(root, [posixpath.dirname(name) for name in names] if is_glob else [], locate):
            raise _logged_table(location)
    if not files:
        raise InputError(f"{location}: no Parquet or CSV file is there. Check the path.")
    by_label = {file.label: file for file in files}
    labels_in_order = in_written_order(sorted(by_label, key=lambda label: (natural_order(label), label)))
    return [by_label[label] for label in labels_in_order]


def matching(location: Location) -> list[Location]:
    """The files and folders that a pattern matches, in natural order; any other path as it is."""
    path = location.path.rstrip("/")
    with reading(location):
        root = _literal_start(location, path)
        if root == path:
            return [location]
        found = location.retry(lambda: location.fs.glob(glob.escape(root) + path[len(root) :]))
    shown = [name for name in found if not posixpath.basename(name).startswith(".")]
    return [_beside(location, root, name) for name in sorted(shown, key=natural_order)]


def _literal_start(location: Location, path: str) -> str:
    """The path, up to the folder in which a pattern starts. A name that exists, such as run[1], is no pattern."""
    if location.is_web:
        return path
    steps = path.split("/")
    for depth, step in enumerate(steps):
        if has_wildcard(step) and not location.retry(partial(location.fs.exists, "/".join(steps[: depth + 1]))):
            return "/".join(steps[:depth])
    return path


def _beside(location: Location, root: str, path: str) -> Location:
    """Another path of the same storage, whose URL starts as the job's does."""
    if location.is_local:
        return Location(path, location.options)
    if root in location.url:
        return Location(location.url[: location.url.find(root)] + path, location.options)
    return Location(location.fs.unstrip_protocol(path), location.options)


def _logged_table(location: Location) -> InputError:
    return InputError(
        f"{location}: this is a Delta, Hudi or Iceberg table, whose folder also holds deleted rows. "
        "Export it as Parquet, or list its current files."
    )


def _output_folders(
    location: Location, root: str, labels: Iterable[str], found: Collection[str], is_glob: bool
) -> tuple[str, ...]:
    """The output folders below the root, of this job or of others: their results are no input."""
    folders = {f"{root}/{label[: slash.end()]}" for label in labels for slash in re.finditer("/", label)}

    def is_output(folder: str) -> bool:
        if folder + OUTPUT_MARKER in found:
            return True
        # A glob does not list the marker. Hive folders may number thousands, so they are not asked.
        ask = is_glob and "=" not in posixpath.basename(folder[:-1])
        return ask and location.retry(lambda: location.fs.exists(folder + OUTPUT_MARKER))

    return tuple(filter(is_output, folders))


def _followed(location: Location, name: str, info: dict[str, Any]) -> dict[str, Any]:
    return _info(location, name) if info.get("islink") else info


def _walk(location: Location, folder: str) -> dict[str, dict[str, Any]]:
    """Every file below the folder, through links too."""
    found: dict[str, dict[str, Any]] = {}
    for name, info in location.retry(lambda: location.fs.find(folder, detail=True)).items():
        if is_table_log(posixpath.relpath(name, folder)):
            raise _logged_table(location)
        is_folder = info.get("islink") and os.path.isdir(name)
        found.update(_walk(location, name + "/") if is_folder else {name: info})
    return found


def _is_hidden(label: str) -> bool:
    """_SUCCESS, _metadata, .crc files and _temporary folders, but not a partition such as _year=2020."""
    return any(part.startswith(("_", ".")) and "=" not in part for part in label.split("/"))


def natural_order(label: str) -> list[Any]:
    return [int(piece) if odd % 2 else piece for odd, piece in enumerate(re.split(r"([0-9]+)", label))]
