"""The stored form of a part: what it keeps, what damage does to it, and what a later release may change."""

import dataclasses
import inspect
import io
import json
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from commands import SmallJob, command
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import sparse

from dask_score.engine.blocks import Timed
from dask_score.output import part_format, part_format_1
from dask_score.output.part_format import DamagedPartError, decode, encode
from dask_score.stats.steps import Summaries, Sums

DTYPES = st.sampled_from(["f8", "f4", ">f8", "i8", "u8", "i1", "?"])
ARRAYS = arrays.arrays(DTYPES, arrays.array_shapes(min_dims=0, min_side=0, max_side=4))
KEYS = st.text(max_size=5) | st.sampled_from(["array", "record", "entries", "sparse", "../part.json"])
LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | KEYS | ARRAYS | ARRAYS.map(np.transpose)
SPARSE = arrays.arrays("f8", (3, 4), elements=st.sampled_from([0.0, 1.5, -2.0])).map(sparse.csr_array)


def containers(members):
    mappings, tuples = st.dictionaries(KEYS, members, max_size=3), st.lists(members, max_size=3).map(tuple)
    return mappings | tuples | mappings.map(Sums) | tuples.map(Summaries)


def spelled_out(value):
    """In a form that is equal only where every type and bit is."""
    if sparse.issparse(value):
        return "sparse", spelled_out(value.toarray(order="C"))
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, np.isfortran(value), value.tobytes()
    if dataclasses.is_dataclass(value):
        return type(value), [spelled_out(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, dict):
        return "dict", [(key, spelled_out(item)) for key, item in value.items()]
    return list(map(spelled_out, value)) if isinstance(value, tuple) else repr(value)


@settings(max_examples=100, deadline=None)
@given(st.recursive(LEAVES | SPARSE, containers, max_leaves=8))
def test_a_part_reads_back_as_it_was_written(value):
    assert spelled_out(decode(encode(value))) == spelled_out(value)


def test_every_field_of_every_record_is_stored():
    set_on_reading = {("findings", "has_means"), ("study", "is_sparse")}
    for kind, (cls, stored) in part_format.RECORDS.items():
        names = {name for name in inspect.signature(cls).parameters if (kind, name) not in set_on_reading}
        assert names == {field.rpartition("=")[2] for field in stored.split()}, kind


def test_every_cut_and_every_flipped_bit_is_harmless_or_damage():
    value = Timed(Sums({"a": np.arange(2.0), "none": np.zeros(0), "b": np.ones(3, "i1")}), {"scan": 0.5})
    data = encode(value)
    damaged = [data[:end] for end in range(len(data))] + [data[start:] for start in range(1, len(data))]
    for at in range(len(data)):
        changed = {data[at] ^ 1 << bit for bit in range(8)} | {data[at] ^ 255, 0, 12, 14}  # the last two name codecs
        damaged += [data[:at] + bytes([byte]) + data[at + 1 :] for byte in changed]
    for own in damaged:
        try:
            found = decode(own)
        except DamagedPartError:
            continue
        assert spelled_out(found) == spelled_out(value)


def test_stored_parts_serve_after_every_record_gains_a_field(tmp_path, capsys, monkeypatch):
    job = SmallJob(tmp_path)
    job.write(covariates=["age"], stepwise=True)
    assert command(capsys, "run", job.path).status == 0
    want, model, parts = job.results(), (job.output / "model.csv").read_text(), sorted(job.output.glob("parts/*/*"))

    for kind, (cls, stored) in list(part_format.RECORDS.items()):
        if not dataclasses.is_dataclass(cls):
            continue
        added = [("added", int, dataclasses.field(default=7, kw_only=True))]
        later = dataclasses.make_dataclass(f"Later{cls.__name__}", added, bases=(cls,), frozen=True)
        monkeypatch.setitem(part_format.RECORDS, kind, (later, f"{stored} added"))
    assert decode(job.parts()[0].read_bytes()).value.outcomes[0].added == 7
    ran = command(capsys, "run", job.path)
    assert ran.status == 0 and "damaged" not in ran.err and job.record()["parts"]["computed"] == 0
    pd.testing.assert_frame_equal(job.results(), want, check_exact=True)
    assert (job.output / "model.csv").read_text() == model and sorted(job.output.glob("parts/*/*")) == parts


def as_a_later_release_writes(data, change):
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out, "w") as new:
        index = json.loads(old.read("part.json"))
        if change == "format":
            index["format"] += 1
        elif change == "field":
            index["content"]["fields"]["added"] = 7
        new.writestr("index.json" if change == "layout" else "part.json", json.dumps(index))
        for name in old.namelist()[1:]:
            new.writestr(name, old.read(name))
    return out.getvalue()


@pytest.mark.parametrize("change", ["format", "field", "layout"])
@pytest.mark.parametrize("which", ["setup", "strip"])
def test_a_part_of_a_later_release_is_refused_and_nothing_changes(tmp_path, capsys, which, change):
    job = SmallJob(tmp_path)
    assert command(capsys, "run", job.path).status == 0
    for part in job.parts() if which == "setup" else []:
        part.unlink()
    part = next(job.output.glob(f"parts/*/{which}*"))
    part.write_bytes(as_a_later_release_writes(part.read_bytes(), change))

    def files():
        return {path: path.read_bytes() for path in job.output.rglob("*") if path.is_file()}

    before = files()
    ran = command(capsys, "run", job.path)
    assert ran.status == 2 and "Upgrade dask-score" in ran.err and files() == before


def test_levels_that_format_1_stored_decomposed_match_the_composed_text_that_is_read():
    def coding(*levels):
        tree = {"record": "Coding", "fields": {"levels": {"fields": {"site": list(levels), "dose": [1.0, 2.0]}}}}
        return part_format_1.build(tree, None)

    decomposed = unicodedata.normalize("NFD", "Zürich")
    assert list(coding("Bern", decomposed)(pa.table({"site": ["Zürich", "Bern"]}), "site")) == [1, 0]
    with pytest.raises(ValueError, match="Unicode"):
        coding(decomposed, "Zürich")
