"""Loading a job from a file or a mapping, and describing it without its secrets."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from dask_score.errors import InputError
from dask_score.job import config
from dask_score.job.check import section_at, test_names, validated
from dask_score.job.config import Job
from dask_score.job.syntax import MAX_BYTES, Key, read_yaml, scalar
from dask_score.job.values import FLAG_SCHEMA
from dask_score.storage import Location, is_url, redact

__all__ = ["describe_job", "job_schema", "load_job", "reading_identity", "test_names", "validated"]

_DOTTED_KEY = r"^(features|samples|responses|select|stepwise)(\.[^.:]+)+$"
_LISTS_OF_INPUTS = ("include", "exclude", "id", "missing_value", "categorical", "annotations")


def load_job(job: str | os.PathLike[str] | Mapping[str, Any], overrides: Sequence[str] = ()) -> tuple[Job, Location]:
    """The job with absolute paths, and the folder they start at: the job file's, or the working directory.

    Each override is KEY=VALUE with a dotted key, and acts as if it were typed in the file.
    """
    data: Any = job
    places: dict[Key, str] = {}
    if isinstance(job, Mapping):
        folder = Location(os.getcwd())
    else:
        data, places, folder = _read(os.fspath(job))
    # Messages name a setting by its dotted key, so such a line must work when it is added to the file.
    dotted = [name for name in data if re.fullmatch(_DOTTED_KEY, str(name))]
    changes = [(_parse_key(name), data[name], places.get((name,), name)) for name in dotted]
    changes += [(*_parse_override(override), "--set") for override in overrides]
    data = {name: value for name, value in data.items() if name not in dotted}
    for key, value, place in changes:
        data = _with_value(data, key, value)
        places = {other: own for other, own in places.items() if other[: len(key)] != key}
        places = {key[:end]: place for end in range(1, len(key) + 1)} | places
    return _with_absolute_paths(validated(Job, data, places), folder), folder


def describe_job(job: Job) -> dict[str, Any]:
    """The job as JSON values, without anything that may hold a secret."""
    private: Any = {"storage_options": True, "batch": True, "cluster": {"options", "tls"}}
    return _redacted(job.model_dump(exclude=private))


def reading_identity(job: Job) -> dict[str, Any]:
    """The settings that decide which values are read from the inputs.

    Stored parts are filed under these, so keys at their defaults are left out: a new key then keeps old parts valid.
    """
    no_effect = {"path", "names", "absent_chunks", "annotations"}
    tables = [table.model_dump(exclude={"path"}, exclude_defaults=True) for table in job.sample_tables]
    return {
        "features": job.features.model_dump(exclude=no_effect, exclude_defaults=True),
        "samples": tables[0] if len(tables) == 1 else tables,
    }


def job_schema() -> dict[str, Any]:
    """The JSON Schema of a job file, short forms included."""
    schema = Job.model_json_schema()
    schema["properties"]["stepwise"]["anyOf"].append(FLAG_SCHEMA)
    schema["patternProperties"] = {_DOTTED_KEY: {}}
    for name, section in [("Job", schema), *schema["$defs"].items()]:
        for key, field in section["properties"].items():
            field.pop("title", None)
            if isinstance(field.get("default"), dict):
                del field["default"]
            if key not in section.get("required", ()) and {"type": "null"} not in field.get("anyOf", ()):
                notes = {note: field.pop(note) for note in ("description", "default") if note in field}
                section["properties"][key] = {"anyOf": [field, {"type": "null"}], **notes}
        if short_key := getattr(config, name).short_key:
            schema["$defs"][name] = {"anyOf": [section, {"$ref": f"#/$defs/{name}/anyOf/0/properties/{short_key}"}]}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema, "title": "dask-score job"}


def _read(path: str) -> tuple[Mapping[str, Any], dict[Key, str], Location]:
    file = Location(os.path.expanduser(path))
    try:
        with file.open() if is_url(path) else open(file.path, "rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{file}: there is no such job file. `dask-score simulate demo` writes an example.") from None
    except IsADirectoryError:
        raise InputError(f"{file} is a folder. Name the job file, such as {file / 'job.yaml'}.") from None
    except OSError as error:
        raise InputError(f"{file}: cannot read the job file: {error.strerror or type(error).__name__}.") from None
    data, places = read_yaml(content, str(file))
    if not isinstance(data, dict):
        raise InputError(f"{file} is not a job file: it needs the keys `features:`, `responses:` and `output:`.")
    if not file.is_local:
        folder = path.partition("?")[0].rpartition("/")[0]
    elif os.path.isfile(file.path) and not file.path.startswith(("/dev/stdin", "/dev/fd/")):
        folder = _absolute(os.path.dirname(file.path), os.getcwd())
    else:  # a pipe has no folder of its own
        folder = os.getcwd()
    return data, {(): str(file), **places}, Location(folder)


def _parse_override(override: str) -> tuple[Key, Any]:
    name, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not re.fullmatch(r"[^.:]+(\.[^.:]+)*", name):
        start = re.split(r"[^\w.]", name)[0]  # what follows may be a secret
        raise InputError(f"--set {start}: expected KEY=VALUE, as in --set select.alpha=0.01.")
    key = _parse_key(name)
    if text.startswith(("[", "{", "'", '"')):
        return key, read_yaml(os.fsencode(text), f"--set {name}", key)[0]
    if "," in text and _takes_list(key):
        return key, [part.strip() for part in text.split(",")]
    return key, scalar(text, key)


def _parse_key(name: str) -> Key:
    """The parts of a dotted key. A column's name may have dots of its own."""
    if response := re.fullmatch(rf"responses\.(.+?)(?:\.({'|'.join(config.Response.model_fields)}))?", name):
        return ("responses", *filter(None, response.groups()))
    if samples := re.fullmatch(r"samples(?:\.([0-9]+))?(?:\.(where)\.(.+)|\.(\w+))?", name):
        number, *rest = samples.groups()
        table: Key = () if number is None else (int(number),)
        return ("samples", *table, *filter(None, rest))
    return tuple(name.split("."))


def _takes_list(key: Key) -> bool:
    if key[0] == "responses":
        return key[2:] == ("levels",)
    if key[0] in ("features", "samples"):
        return "where" in key[:-1] or key[-1] in _LISTS_OF_INPUTS
    return key == ("covariates",)


def _with_value(data: Any, key: Key, value: Any, depth: int = 0) -> Any:
    """A copy of the data with the value at the key. Aliased and the caller's own mappings stay as they are."""
    if depth == len(key):
        return value
    if data is None and value is None:  # nothing to remove, and an empty section might switch something on
        return None
    if key[:depth] == ("samples",) and (config.is_list_of_sections(data) or isinstance(key[depth], int)):
        return _with_value_in_table(data, key, value)
    if isinstance(data, config.Section):
        data = {name: getattr(data, name) for name in data.model_fields_set}
    if not isinstance(data, Mapping):
        section = section_at(Job, key[:depth])
        data = {section.short_key: data} if section and section.short_key else {}
    changed = {**data, key[depth]: _with_value(data.get(key[depth]), key, value, depth + 1)}
    if value is None and depth == len(key) - 1:
        del changed[key[depth]]
    return changed


def _with_value_in_table(samples: Any, key: Key, value: Any) -> list[Any]:
    """A copy of the list of samples tables, with the value in the one that the key gives by number."""
    tables = list(samples) if config.is_list_of_sections(samples) else [samples]
    number = key[1]
    if isinstance(number, str) and len(tables) == 1:
        return _with_value_in_table(tables, ("samples", 0, *key[1:]), value)
    if isinstance(number, str) or number >= len(tables):
        rest = [part for part in key[1:] if isinstance(part, str)]
        raise InputError(
            f"{'.'.join(map(str, key))}: say which samples table, by a number from 0 to {len(tables) - 1}, "
            f"as in {'.'.join(['samples', '0', *rest])}."
        )
    tables[number] = _with_value(tables[number], key, value, depth=2)
    return [table for table in tables if table is not None] or [{}]


def _with_absolute_paths(job: Job, folder: Location) -> Job:
    def resolve(path: str) -> str:
        if is_url(path):
            return path
        if variable := re.match(r"\$(\w+|\{\w+\})(?=/|$)", path):
            if not (start := os.environ.get(variable[1].strip("{}"))):
                raise InputError(
                    f"The path {path!r} starts with {variable[0]}, which is not set. Set it, or spell it out."
                )
            path = start + path[variable.end() :]
        path = os.path.expanduser(path)
        if is_url(path):
            return path
        return _absolute(path, folder.path) if folder.is_local or os.path.isabs(path) else (folder / path).url

    def resolved(section: Any, *keys: str) -> Any:
        paths = {key: path for key in keys if (path := getattr(section, key))}
        update = {key: resolve(path) if isinstance(path, str) else [*map(resolve, path)] for key, path in paths.items()}
        return section.model_copy(update=update)

    cluster = resolved(job.cluster, "scheduler_file")
    folders = ("log_directory", "shared_temp_directory")  # `local_directory` is for the worker's shell to expand
    options = {
        key: resolve(str(value)) if key in folders and value else value for key, value in cluster.options.items()
    }
    tls = None if cluster.tls is None else resolved(cluster.tls, "ca_file", "cert", "key")
    tables = [resolved(table, "path") for table in job.sample_tables]
    return resolved(job, "output").model_copy(
        update={
            "features": resolved(job.features, "path"),
            "samples": tables[0] if len(tables) == 1 else tables,
            "cluster": cluster.model_copy(update={"options": options, "tls": tls}),
            "batch": resolved(job.batch, "python") if "/" in (job.batch.python or "") else job.batch,
        }
    )


def _absolute(path: str, folder: str) -> str:
    before, parent, after = os.path.join(folder, path, "").rpartition("/../")
    # Above a symbolic link is the parent of its target, which only the file system knows.
    return os.path.normpath(os.path.join(os.path.realpath(before + parent), after) if parent else after)


def _redacted(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _redacted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_redacted(item) for item in value]
    if isinstance(value, float) and abs(value) == float("inf"):
        return str(value)  # JSON has no infinity
    return redact(value) if isinstance(value, str) else value
