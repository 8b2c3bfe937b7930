"""Validation of a job or one of its sections, with messages that give the place, the value and the remedy."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, get_args

from pydantic import ValidationError

from dask_score.errors import InputError, suggestion
from dask_score.job.config import Job, Section, TestName, Tests
from dask_score.job.syntax import Key, shown_key
from dask_score.storage import redact

S = TypeVar("S", bound=Section)

_MAY_HOLD_SECRETS = {"storage_options", "options", "tls", "ca_file", "cert", "key", "batch", "setup"}
_OTHER_NAMES = {"x": "features", "data": "features", "input": "features", "y": "responses", "target": "responses"}


def validated(model: type[S], data: Mapping[str, Any], places: Mapping[Key, str] | None = None) -> S:
    """The section that the data describe, or InputError. `places` says where each key was typed."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the spelling is the more useful fault.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    key = fault["loc"]
    known = places or {}
    place = next((f"{known[key[:end]]}: " for end in range(len(key), -1, -1) if key[:end] in known), "")
    message = redact(place + _explain(model, fault))
    raise InputError(message if message.endswith((".", "?")) else f"{message}.")


class _TestList(Section):
    tests: Tests


def test_names(value: Any) -> list[TestName]:
    """One test or several, as their proper names."""
    return validated(_TestList, {"tests": value}).tests


def section_at(model: type[Section], key: Key) -> type[Section] | None:
    """The section that stands at this key, if one does."""
    if not key:
        return model
    if isinstance(key[0], int):  # one of a list of sections
        return section_at(model, key[1:])
    if key[0] not in model.model_fields:
        return None
    kind: Any = model.model_fields[str(key[0])].annotation
    rest = key[1:]
    if getattr(kind, "__origin__", None) is dict:
        if not rest:
            return None
        rest = rest[1:]
    inner = next((one for one in (kind, *get_args(kind)) if Section in getattr(one, "__mro__", ())), None)
    return None if inner is None else section_at(inner, rest)


def _explain(model: type[Section], fault: Any) -> str:
    key = fault["loc"]
    kind = fault["type"]
    value = fault["input"]
    if kind == "extra_forbidden":
        return _explain_unknown(model, key)
    if kind == "missing":
        section = section_at(model, key[:-1]) or model
        return f"`{_dotted(key)}` is missing. {section.model_fields[key[-1]].description or ''}".strip()
    if kind == "value_error":
        why = str(fault["ctx"]["error"])
        if section_at(model, key):  # the keys are each right, but not together
            return f"{_dotted(key)}: {why}" if key else why
    elif kind in ("model_type", "dict_type"):
        why = "must be a section of `key: value` lines, with a space after each colon"
    else:
        why = f"is not valid: {fault['msg']}"
    if key[-1:] == ("[key]",):
        return f"`{_dotted(key[:-1])}` is refused: {why.replace('must', 'the key must', 1)}"
    if not _MAY_HOLD_SECRETS.isdisjoint(key) or not isinstance(value, str | int | float):
        return f"`{_dotted(key) or 'The job'}` {why}"
    shown = redact(str(value))
    if "://" not in shown:
        shown = shown_key(shown)
    return f"`{_dotted(key)}` is {shown[:80]!r}, but {why}"


def _explain_unknown(model: type[Section], key: Key) -> str:
    name = str(key[-1])
    valid = list((section_at(model, key[:-1]) or model).model_fields)
    if re.search("[:=]", name):
        remedy = " Write `key: value`, with a space after the colon."
    elif model is Job and (homes := [home for home in _keys_of(Job) if home[-1] == name]):
        remedy = f" Did you mean {' or '.join(repr(_dotted(home)) for home in homes)}? Check the indentation."
    else:
        remedy = suggestion(_OTHER_NAMES.get(name.lower(), name[:80]), valid) or f" The keys are {', '.join(valid)}."
    section = f" in `{_dotted(key[:-1])}`" if key[:-1] else ""
    return f"unknown key {shown_key(name)!r}{section}.{remedy}"


def _keys_of(model: type[Section]) -> Iterator[Key]:
    for name in model.model_fields:
        yield (name,)
        for path in ((name,), (name, "NAME")):
            if inner := section_at(model, path):
                yield from ((*path, *key) for key in _keys_of(inner))


def _dotted(key: Key) -> str:
    return ".".join(shown_key(part) for part in key if isinstance(part, str))
