"""YAML as people type it, read within limits and with the line of every key.

Values stay text until the job's model says what they are, so `yes`, `007` and `12:00:00` survive unquoted.
"""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from typing import Any, NoReturn

import yaml

from dask_score.errors import InputError
from dask_score.job.values import YES_OR_NO

MAX_BYTES = 4 * 2**20
MAX_DEPTH = 20
MAX_VALUES = 200_000  # with every alias expanded

Key = tuple[str | int, ...]

_NULLS = ("", "~", "null", "Null", "NULL")
# Other libraries receive these sections, and expect numbers and booleans.
_PASSED_ON = (("storage_options",), ("cluster", "options"))
_ALWAYS_TEXT = re.compile("key|secret|pass|token|user|account|queue|project|walltime", re.IGNORECASE)
_TOO_DEEP = f"nested more than {MAX_DEPTH} levels deep. Check the brackets and the indentation"
_QUOTE_IT = "Put a value in quotes if it starts with one of * & ! % @ or has `: ` in it"


def scalar(text: str, key: Key) -> Any:
    """The meaning of an unquoted value at this key."""
    is_word_in_list = bool(text and key) and isinstance(key[-1], int)  # a column may be called null
    if text in _NULLS and not is_word_in_list:
        return None
    if quoted := re.fullmatch("[“„](.*)[”“]|‘(.*)’", text):  # a word processor's quotes
        return quoted[1] or quoted[2] or ""
    if any(key[: len(section)] == section for section in _PASSED_ON):
        if text.lower() in YES_OR_NO:
            return YES_OR_NO[text.lower()]
        if re.fullmatch(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?", text) and not _ALWAYS_TEXT.search(str(key[-1])):
            return json.loads(text)
    return text


def read_yaml(data: bytes, source: str, key: Key = ()) -> tuple[Any, dict[Key, str]]:
    """The document, which stands at `key` in the job, and the place of each key in it."""
    if len(data) > MAX_BYTES:
        raise InputError(f"{source} is over {MAX_BYTES >> 20} MiB. Is it a job file? Patterns can shorten long lists.")
    # Bytes in a legacy code page do no harm in a comment, so they are refused only when met in a value.
    text = data.decode(json.detect_encoding(data), errors="replace").rstrip("\x1a\x00")
    text = re.sub("\r\n?", "\n", text)
    # Pasted text has code fences and no-break spaces, and editors leave tabs on empty lines and before comments.
    text = re.sub(r"(?m)^```\w*$", "", text)
    text = re.sub("(?m)^[ \xa0]+|(?<=[:,-])\xa0", lambda spaces: " " * len(spaces[0]), text)
    text = re.sub(r"(?m)^[ \t]+(?=#|$)", "", text)
    reader = _YamlReader(text, source)
    try:
        return reader.document(key), reader.places
    except yaml.MarkedYAMLError as error:
        reader.refuse_syntax(error)
    except yaml.YAMLError:
        raise InputError(f"{source} is not a text file. A job is written in YAML, in UTF-8 or UTF-16.") from None


@dataclass(frozen=True)
class _Anchor:
    value: Any
    size: int  # how many values it holds
    depth: int


class _YamlReader:
    """Builds values from the parser's events, which lets a limit stop the work as soon as it is passed."""

    def __init__(self, text: str, source: str) -> None:
        self.text = text
        self.source = source
        self.events: Any = yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        self.places: dict[Key, str] = {}
        self.anchors: dict[str, _Anchor] = {}
        self.size = 0
        self.deepest = 0

    def document(self, key: Key) -> Any:
        found = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent) and (value := self.value(event, key)) is not None:
                if found is not None:
                    self.refuse(event, "a second job starts here. Keep one job in each file")
                found = value
        return found

    def place(self, mark: Any) -> str:
        return f"{self.source}, line {mark.line + 1}"

    def refuse(self, event: Any, why: str) -> NoReturn:
        raise InputError(f"{self.place(event.start_mark)}: {why}.")

    def refuse_syntax(self, error: yaml.MarkedYAMLError) -> NoReturn:
        # The library's own message quotes the line, which may hold a secret.
        problem = error.problem or ""
        context = error.context or ""
        mark: Any = error.problem_mark or error.context_mark
        line = (self.text.split("\n")[mark.line :] or [""])[0]
        if re.match(r"[ -]*\t", line):
            why = "this line is indented with a tab, which YAML does not allow. Indent with spaces"
        elif "depth" in problem:  # the parser looks ahead, and has a limit of its own
            why = _TOO_DEEP
        elif "escape" in problem or "hexd" in problem:
            why = "a backslash in double quotes starts an escape. Use single quotes, or / in paths"
        elif "quoted scalar" in context or "flow" in context:
            mark = error.context_mark or mark
            why = "a quote or bracket that opens here is not closed, or a comma is missing"
        elif "simple key" in context:
            mark = error.context_mark or mark
            why = "expected `key: value`, with a space after the colon"
        else:
            why = f"not valid YAML. Check the indentation and the `: ` of this line and the one before. {_QUOTE_IT}"
        raise InputError(f"{self.place(mark)}: {why}.") from None

    def count(self, event: Any, size: int, depth: int) -> None:
        self.size += size
        self.deepest = max(self.deepest, depth)
        if depth > MAX_DEPTH:
            self.refuse(event, _TOO_DEEP)
        if self.size > MAX_VALUES:
            self.refuse(event, f"over {MAX_VALUES:,} values, with aliases expanded. Patterns can shorten long lists")

    def value(self, event: Any, key: Key) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                self.refuse(event, f"* starts an alias, and none of that name is defined above. {_QUOTE_IT}")
            anchor = self.anchors[event.anchor]
            self.count(event, anchor.size, len(key) + anchor.depth)
            return anchor.value
        if event.tag and event.tag != "tag:yaml.org,2002:str":
            self.refuse(event, f"! starts a YAML tag, and a job has none. {_QUOTE_IT}")
        size_before = self.size
        deepest_before = self.deepest
        self.deepest = 0
        self.count(event, 1, len(key))
        if isinstance(event, yaml.ScalarEvent):
            value = self.text_of(event) if event.style or event.tag else scalar(self.text_of(event), key)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self.sequence(key)
        else:
            value = self.mapping(key)
        if event.anchor:
            self.anchors[event.anchor] = _Anchor(value, self.size - size_before, self.deepest - len(key))
        self.deepest = max(self.deepest, deepest_before)
        return value

    def text_of(self, event: Any) -> str:
        if not isinstance(event, yaml.ScalarEvent):
            self.refuse(event, f"a key must be a plain name. {_QUOTE_IT}")
        if "\ufffd" in event.value:
            self.refuse(event, "this text is not UTF-8 or UTF-16, so its letters are uncertain. Save the file as UTF-8")
        self.count(event, len(event.value) // 100, 0)  # aliases of long text cost memory too
        return event.value

    def sequence(self, key: Key) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            self.places[*key, len(items)] = self.place(event.start_mark)
            items.append(self.value(event, (*key, len(items))))
        return items

    def mapping(self, key: Key) -> dict[str, Any]:
        items: dict[str, Any] = {}
        lines: dict[str, int] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            name = self.text_of(event)
            if name in lines:
                self.refuse(event, f"the key {shown_key(name)!r} is repeated from line {lines[name]}. Keep one of them")
            lines[name] = event.start_mark.line + 1
            if name == "<<" and not event.style:
                merged = self.value(next(self.events), key)
                for defaults in merged if isinstance(merged, list) else [merged]:
                    if not isinstance(defaults, dict):
                        self.refuse(event, "<< must be followed by the alias of a section")
                    items |= {other: value for other, value in defaults.items() if other not in items}
            else:
                self.places[*key, name] = self.place(event.start_mark)
                items[name] = self.value(next(self.events), (*key, name))
        return items


def shown_key(name: str) -> str:
    """A key cut short where a value, which may be a secret, has run into it."""
    return re.sub(r"(?s)([:=]).+", r"\1...", name)[:80]
