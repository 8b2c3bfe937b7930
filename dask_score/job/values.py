"""The kinds of value in a job, each with the forms that people type.

A job file's values arrive as text, and a Python caller's as objects. A converter that refuses one raises ValueError
with words that complete "KEY is VALUE, but ...".
"""

from __future__ import annotations

import codecs
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Number
from typing import Annotated, Any, get_args

from pydantic import BeforeValidator, WithJsonSchema

from dask_score.errors import suggestion

YES_OR_NO = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
FLAG_SCHEMA = {"enum": [True, False, *YES_OR_NO]}

_SCALAR = {"type": ["string", "number", "boolean"]}
_NUMBER_AS_TEXT = {"type": "string", "pattern": r"^[-+]?[0-9._]+([eE][-+]?[0-9]+)?$"}
_COUNT = {"anyOf": [{"type": "integer", "minimum": 1}, _NUMBER_AS_TEXT]}


def one_or_many(schema: dict[str, Any]) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": [schema, {"type": "array", "items": schema}]})


def as_list(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        raise ValueError("must be one value or a list, such as [a, b]")
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else [value]


def _text(value: Any) -> str:
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if not isinstance(value, str | Number) and getattr(value, "ndim", None) != 0:
        raise ValueError("must be one value. Put it in quotes if it has brackets or a colon")
    return str(value)


def _line(value: Any) -> str:
    if re.search(r"[\x00-\x1f\x7f]", text := _text(value)):
        raise ValueError("must have no line break or control character. Put backslashes inside single quotes")
    if not text.strip():
        raise ValueError("must not be empty")
    return text


def not_empty(values: list[Any]) -> list[Any]:
    if not values:
        raise ValueError("must list at least one")
    return values


def _number(value: Any, wanted: str, accept: Callable[[float], bool] = math.isfinite) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"must be {wanted}") from None
    if isinstance(value, bool) or not accept(number):
        raise ValueError(f"must be {wanted}")
    return number


def _count(value: Any, wanted: str = "a whole number, 1 or more", most: float = 2**53) -> int:
    return int(_number(value, wanted, lambda number: number.is_integer() and 1 <= number <= most))


def _top_k(value: Any) -> int | str:
    if isinstance(value, str) and value.strip().lower() == "sis":
        return "sis"
    return _count(value, "a whole number, 1 or more, or `sis`")


def _probability(value: Any) -> float:
    return _number(value, "a number above 0 and at most 1, such as 0.05 or 5e-8", lambda number: 0 < number <= 1)


def _missing_code(value: Any) -> float:
    return _number(value, "a number, such as -9. NaN, null and NA always mean missing", lambda x: not math.isnan(x))


def _one_or_several(convert: Callable[[Any], Any]) -> BeforeValidator:
    """A list without repeats; but a single value stands bare, however it was typed."""

    def convert_all(value: Any) -> Any:
        values = list(dict.fromkeys(map(convert, not_empty(as_list(value)))))
        return values[0] if len(values) == 1 else values

    return BeforeValidator(convert_all)


def flag_or_none(value: Any) -> bool | None:
    """The meaning of true, false, yes, no, on or off. None for anything else."""
    is_scalar = isinstance(value, str | bool) or getattr(value, "ndim", None) == 0
    return YES_OR_NO.get(str(value).strip().lower()) if is_scalar else None


def _flag_or_names(value: Any) -> bool | list[str]:
    flag = flag_or_none(value)
    if flag is not None:
        return flag
    return [_text(name) for name in as_list(value)] or False


def _wanted_values(value: Any) -> list[Any]:
    if value is None:
        raise ValueError("must give the values to keep, as in `where: {split: train}`")
    return not_empty(as_list(value))


def _flag(value: Any) -> bool:
    flag = {**YES_OR_NO, "1": True, "0": False}.get(str(value).strip().lower())
    if flag is None:
        raise ValueError("must be true or false")
    return flag


def _quantity(value: Any, parse: Callable[[str], float], wanted: str) -> float:
    if isinstance(value, str):
        if not re.fullmatch(r"\s*[0-9.]+(e\+?[0-9]+)?\s*[A-Za-z]*\s*", value):
            raise ValueError(f"must be {wanted}")
        try:
            value = parse(value.strip())
        except (ValueError, KeyError, OverflowError):
            raise ValueError(f"must be {wanted}") from None
    return _number(value, wanted, lambda number: 0 < number < 2**63)


def _bytes(value: Any) -> int:
    from dask.utils import parse_bytes

    size = int(_quantity(value, parse_bytes, "a size, such as 4GiB or 500MB"))
    # Whoever types 16 or 16000 does not mean bytes.
    if isinstance(value, str) and not value.strip()[-1].isalpha() and size < 2**20:
        raise ValueError("needs a unit, as in 4GiB or 500MB")
    return size


def _seconds(value: Any) -> float:
    from dask.utils import parse_timedelta

    def parse(text: str) -> float:
        return parse_timedelta(re.sub(r"(?i)(sec|min|hr)s?$", lambda unit: unit[0][0], text))

    return _quantity(value, parse, "a time, such as 90s, 10m or 2h")


def _encoding(value: Any) -> str:
    try:
        "".encode(codecs.lookup(name := _line(value)).name)
    except LookupError:
        raise ValueError("must name a text encoding, such as utf-8, cp1252 or shift_jis") from None
    return name


def _delimiter(value: Any) -> str:
    text = _text(value)
    text = {"tab": "\t", r"\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}.get(text.lower(), text)
    if len(text) != 1 or not text.isascii() or text in '\r\n"':
        raise ValueError('must be one character in quotes, such as ";", or the word tab or space')
    return text


def choice(literal: Any, **aliases: str) -> tuple[BeforeValidator, WithJsonSchema]:
    """Annotations that match a Literal's words in any case, with spaces or hyphens, and by their other names."""
    words = get_args(literal)
    meanings = {word: word for word in words} | aliases
    by_letters = {word.replace("_", ""): meaning for word, meaning in meanings.items()}

    def convert(value: Any) -> str:
        meaning = by_letters.get(re.sub(r"[\s_-]", "", _text(value).lower()))
        if meaning is None:
            raise ValueError(f"must be one of {', '.join(map(repr, words))}.{suggestion(str(value)[:50], meanings)}")
        return meaning

    # JSON Schema has no flag for case. The enum is what editors offer to complete.
    patterns = (
        "[ _-]?".join(f"[{letter}{letter.upper()}]" for letter in word) for word in by_letters if word.isalpha()
    )
    pattern = "|".join(patterns)
    forms: list[dict[str, Any]] = [{"enum": list(words)}]
    if pattern:
        forms.append({"type": "string", "pattern": f"^({pattern})$"})
    return BeforeValidator(convert), WithJsonSchema({"anyOf": forms})


Text = Annotated[str, BeforeValidator(_text), WithJsonSchema(_SCALAR)]
Line = Annotated[str, BeforeValidator(_line), WithJsonSchema(_SCALAR)]
Names = Annotated[list[Text], BeforeValidator(as_list), one_or_many(_SCALAR)]
Lines = Annotated[list[Line], BeforeValidator(as_list), one_or_many(_SCALAR)]
Paths = Annotated[Lines, BeforeValidator(lambda value: not_empty(as_list(value)))]
Flag = Annotated[bool, BeforeValidator(_flag), WithJsonSchema(FLAG_SCHEMA)]
FlagOrNames = Annotated[bool | list[str], BeforeValidator(_flag_or_names), one_or_many(_SCALAR)]
IdColumns = Annotated[str | list[str], _one_or_several(_text), one_or_many(_SCALAR)]
WantedValues = Annotated[list[Text], BeforeValidator(_wanted_values), one_or_many(_SCALAR)]
Count = Annotated[int, BeforeValidator(lambda value: _count(value)), WithJsonSchema(_COUNT)]
Port = Annotated[int, BeforeValidator(lambda value: _count(value, "a port number", 65535)), WithJsonSchema(_COUNT)]
Bytes = Annotated[int, BeforeValidator(_bytes), WithJsonSchema({"type": ["string", "integer"]})]
Seconds = Annotated[float, BeforeValidator(_seconds), WithJsonSchema({"type": ["string", "number"]})]
Encoding = Annotated[str, BeforeValidator(_encoding)]
Delimiter = Annotated[str, BeforeValidator(_delimiter)]
MissingCodes = Annotated[
    float | list[float], _one_or_several(_missing_code), one_or_many({"anyOf": [{"type": "number"}, _NUMBER_AS_TEXT]})
]
Probability = Annotated[
    float,
    BeforeValidator(_probability),
    WithJsonSchema({"anyOf": [{"type": "number", "exclusiveMinimum": 0, "maximum": 1}, _NUMBER_AS_TEXT]}),
]
TOP_K = (BeforeValidator(_top_k), WithJsonSchema({"anyOf": [_COUNT, {"enum": ["sis", "SIS"]}]}))
