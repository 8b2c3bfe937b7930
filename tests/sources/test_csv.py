import bz2
import gzip
import io
import lzma
import zipfile
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from opening import column, names_of, open_job, read_block

from dask_score.errors import InputError
from dask_score.job import config
from dask_score.sources.csv import rows as csv_rows
from dask_score.sources.csv import text as csv_text
from dask_score.sources.csv.stream import stream_csv
from dask_score.sources.tables import staging
from dask_score.storage import Location

CLEAN = "y,größe,b\n1,1.5,-2\n0,,3e2\n1,0.25,4\n"
VALUES = [[1.5, -2], [np.nan, 300], [0.25, 4]]


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("x.csv", data)
    return buffer.getvalue()


FORMS = {
    "clean": CLEAN,
    "no last newline": CLEAN.strip(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'y,größe,b\n1,"1,5",-2\n0,,3e2\n1,"0,25",4\n',
    "excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces": "  y größe  b\n  1   1.5 -2 \n  0\tNA 3e2\n  1  0.25  4\n",
    "numpy": "# y größe b\n1 1.5 -2\n0 nan 3e2\n1 0.25 4\n",
    "padded": " Y , größe , b\n1 , 1.5 , -2\n0, NA , 3e2 \n1, 0.25, 4\n",
    "quoted": '"y","größe","b"\n"1","1.5","-2"\n"0","","3e2"\n"1","0.25","4"\n',
    "blank rows": "\ny,größe,b\n\n1,1.5,-2\n,,\n  \n0,,3e2\n1,0.25,4\n,,\n\n",
    "title": "Study 7, second export\n\n" + CLEAN,
    "padded title": "Study 7,,\n,,\n" + CLEAN,
    "comments": "# made by a tool, on a day, in May\n" * 100 + CLEAN,
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters below the header": "y,größe,b\n1,1.5,-2,\n0,,3e2,\n1,0.25,4,\n",
    "R's write.csv": '"","y","größe","b"\n"1",1,1.5,-2\n"2",0,NA,3e2\n"3",1,0.25,4\n',
    "R's write.table": '"y" "größe" "b"\n"1" 1 1.5 -2\n"2" 0 NA 3e2\n"3" 1 0.25 4\n',
    "gzip": gzip.compress(CLEAN.encode()[:20]) + gzip.compress(CLEAN.encode()[20:]),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(CLEAN),
    **{f"missing as {word}": CLEAN.replace(",,", f",{word},") for word in ("N/A", "#N/A", "null", ".", "-", "None")},
}


def save(folder, content, name="x.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def read(folder, content, text=(), **options):
    stream = stream_csv(Location(str(folder / save(folder, content))), config.TableOptions(**options), text=text)
    return stream.feed(lambda batches: pa.Table.from_batches(list(batches), batches.schema)).to_pydict()


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(csv_rows, "FIRST_PIECE_BYTES", 30)
    monkeypatch.setattr(csv_rows, "PIECE_BYTES", 100)
    monkeypatch.setattr(csv_rows, "_PIECE_LINES", 1)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(tmp_path, form):
    inputs = open_job(tmp_path, save(tmp_path, FORMS[form]))
    assert names_of(inputs.features) == ["größe", "b"]
    assert_array_equal(read_block(inputs.features), VALUES)
    assert column(inputs.samples, next(iter(inputs.responses))) == [1, 0, 1]
    assert not inputs.warnings


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("y\n1\n0\n", {"y": [1, 0]}),
        ('y\n1\n""\n0\n', {"y": [1, None, 0]}),
        ("y\n1,5\n2,25\n", {"y": [1.5, 2.25]}),
        ("group\nnon smoker\nex smoker\nsmoker\n", {"group": ["non smoker", "ex smoker", "smoker"]}),
        ("Title\nid,status\na,case\nb,control\n", {"id": ["a", "b"], "status": ["case", "control"]}),
        ("##x\n#IID\ty\na b\t1\n", {"#IID": ["a b"], "y": [1]}),
        ("a,b\nx;y,1\nz;w,2\n", {"a": ["x;y", "z;w"], "b": [1, 2]}),
        ("id,2019,2020\na,1,2\n", {"id": ["a"], "2019": [1], "2020": [2]}),
        ("a,b\nTRUE,F\nfalse,F\nNA,F\n", {"a": [True, False, None], "b": ["F"] * 3}),
        ("a,b\n None ,+\nmild,-\nNA,\n", {"a": ["None", "mild", None], "b": ["+", "-", None]}),
        ('a,b\n"1,234.5",−1\n1 000,inf\n', {"a": [1234.5, 1000], "b": [-1, np.inf]}),
        ('a,b\n5" disk,1\n"x, ""y""\nz",2\n', {"a": ['5" disk', 'x, "y"\nz'], "b": [1, 2]}),
    ],
)
def test_cells_mean_what_people_meant(tmp_path, content, expected):
    assert read(tmp_path, content) == expected


def test_ids_keep_their_spelling(tmp_path):
    assert read(tmp_path, "id,a\n007,1\n1e3,2\nNA,3\n", text=["id"])["id"] == ["007", "1e3", "NA"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n\n3,oops\n5,6\n", r"x\.csv: row 2 \(line 4\), column 'b': 'oops' is not a plain number"),
        ("a,b\n1,12%\n3,4%\n", r"row 1 \(line 2\), column 'b': '12%'"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", r"row 2 \(line 3\) has 2 fields, not 3: it ends before column 'c'"),
        ("a,b\n1,2\n3,4\n4,5,6\n", r"row 3 \(line 4\) has 3 fields, not 2"),
        ("a,b,c,d\n1,2,3,4,5,6\n1,2,3,4,5,6\n1,2,3,4,5,6\n", "no header names the 6 fields"),
        ('a,b\n1,x\n2,"y\n3,z\n', "is never closed"),
        ("a,b,a\n1,2,3\n", "more than one column is named 'a'"),
        ('a,b\n"1,234",1\n"2,500",2\n', "'1,234' is ambiguous.*`decimal"),
        ("a;b\n1.234;1\n2.500;2\n", "'1.234' is ambiguous"),
        ("a,b\n", "no rows"),
        (CLEAN.encode("cp1252"), "set `encoding: cp1252`"),
        (gzip.compress(CLEAN.encode() * 9, mtime=0)[:-12], "damaged or cut short"),
        (b"\x93NUMPY\x01\x00", "dask-score convert"),
        (bytes(range(256)), "not Parquet, Zarr or text"),
    ],
)
def test_faults_come_with_their_place(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_the_job_settles_what_the_file_cannot(tmp_path):
    assert read(tmp_path, "a;b\n1,234;1\n", decimal=",")["a"] == [1.234]
    assert read(tmp_path, "a;b\n1,234;1\n", decimal=".")["a"] == [1234]
    assert list(read(tmp_path, "рост,b\n1,2\n".encode("cp1251"), encoding="cp1251")) == ["рост", "b"]
    assert read(tmp_path, "a:b\n1:2\n", delimiter=":") == {"a": [1], "b": [2]}
    assert read(tmp_path, "city,b\nZürich,2\n".encode("cp1252"))["city"] == ["Zürich"]


def test_types_come_from_the_whole_file(tmp_path, small_pieces):
    head, tail = ";1;;1;1,250\n" * 40, "word;w;TRUE;2,5;1\n" * 60
    assert read(tmp_path, "a;b;c;d;e\n" + head + tail) == {
        "a": [None] * 40 + ["word"] * 60,
        "b": ["1"] * 40 + ["w"] * 60,
        "c": [None] * 40 + [True] * 60,
        "d": [1] * 40 + [2.5] * 60,
        "e": [1.25] * 40 + [1] * 60,
    }


def test_late_faults_are_placed_exactly(tmp_path, small_pieces):
    rows = '1,"two\nlines"\n\n' * 100
    assert read(tmp_path, "Title\na,b\n" + rows) == {"a": [1] * 100, "b": ["two\nlines"] * 100}
    with pytest.raises(InputError, match=r"row 101 \(line 303\), column 'a': 'x'"):
        read(tmp_path, "Title\na,b\n" + rows + "x,y\n" + rows)
    with pytest.raises(InputError, match=r"row 101 \(line 303\) has 1 fields"):
        read(tmp_path, "Title\na,b\n" + rows + "1\n" + rows)
    with pytest.raises(InputError, match=r"row 101 .* '3' in column 3, which has no name"):
        read(tmp_path, "a,b,\n" + "1,2,\n" * 100 + "1,2,3\n")


def test_a_stray_word_matters_only_where_the_job_uses_it(tmp_path):
    save(tmp_path, "y,a,b\n1,1,1\n0,2,oops\n1,3,3\n")
    assert names_of(open_job(tmp_path, {"path": "x.csv", "exclude": ["b"]}).features) == ["a"]
    with pytest.raises(InputError, match="'oops'"):
        open_job(tmp_path, "x.csv")


def test_an_endless_line_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_text, "MAX_LINE_BYTES", 2**20)
    with pytest.raises(InputError, match="longer than the limit of 1 MiB"):
        read(tmp_path, "a,b\n1,2\n" + "9" * 2**23)


def test_a_file_is_staged_once_and_warns_each_time(tmp_path, monkeypatch):
    save(tmp_path, "y,note,a\n1,x,2\n0,z,3\n")
    with ThreadPoolExecutor(3) as pool:
        first, *_ = pool.map(lambda _: open_job(tmp_path, "x.csv"), range(3))
    assert [path.name for path in (tmp_path / "staging").iterdir()] == [first.probes[0].name]
    with monkeypatch.context() as patch:
        patch.setattr(staging, "stream_csv", None)
        again = open_job(tmp_path, "x.csv")
    assert again.warnings == first.warnings and "'note'" in again.warnings[0]
    assert again.features.positions(0, 1).tolist() == [2]
    save(tmp_path, "y,note,a\n1,x,2\n0,z,30\n")
    assert read_block(open_job(tmp_path, "x.csv").features).tolist() == [[2], [30]]


def test_staging_keeps_every_bit_across_groups_and_a_restart(tmp_path, small_pieces, monkeypatch):
    monkeypatch.setattr(staging, "BAND_ROWS", 7)
    values = np.random.default_rng(0).normal(size=(50, 2))
    lines = [f"{row},{a!r},{b!r},{'late' * (row > 30)}\n" for row, (a, b) in enumerate(values.tolist())]
    inputs = open_job(tmp_path, save(tmp_path, "y,a,b,c\n" + "".join(lines)), hold_bytes=0)
    assert len(inputs.features.row_edges) == 9
    assert_array_equal(read_block(inputs.features), values)
    assert column(inputs.samples, "y", range(5, 9)) == [5, 6, 7, 8]


def test_several_files_match_by_name(tmp_path):
    save(tmp_path, "y,a,site\n1,2,\n", "p2.csv")
    save(tmp_path, "site;a;y\nx;3,5;0\n", "p10.csv")
    inputs = open_job(tmp_path, "p*.csv", covariates=["site"])
    assert read_block(inputs.features).tolist() == [[2], [3.5]]
    assert column(inputs.samples, "site") == [None, "x"]


def test_a_remote_file_streams(tmp_path):
    fsspec.filesystem("memory").pipe_file(f"/{tmp_path.name}/x.csv.gz", FORMS["gzip"])
    assert_array_equal(read_block(open_job(tmp_path, f"memory://{tmp_path.name}/x.csv.gz").features), VALUES)


@pytest.mark.cluster
def test_a_wide_file_reads(tmp_path):
    values = np.random.default_rng(1).integers(0, 3, (4, 20_000))
    np.savetxt(tmp_path / "x.tsv", values, "%d", "\t", header="\t".join(f"snp_{j}" for j in range(20_000)), comments="")
    assert_array_equal(read_block(open_job(tmp_path, "x.tsv", responses=["snp_0"]).features), values[:, 1:])


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("site,y,a\nZürich,1,2\nOslo,0,3\n".encode("cp1252"), "read as cp1252, which gives 'Zürich'"),
        ("site,y,a\nBern,1,2\nOslo,2,3\nTotal,3,5\n", "the last row starts with 'Total'"),
        ("site,y,a\ntotal,1,2\npartial,2,3\ntotal,3,5\n", None),
    ],
)
def test_doubts_are_warnings_on_every_run(tmp_path, content, warning):
    save(tmp_path, content)
    for samples in (None, None, save(tmp_path, content, "s.csv")):
        warnings = open_job(tmp_path, "x.csv", samples, covariates=["site"]).warnings
        assert warning in warnings[-1] if warning else not warnings
