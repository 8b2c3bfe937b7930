"""PLINK's formats and VCF Zarr, on files from their own writers."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import yaml
import zarr
from commands import command
from genotype_files import needs_plink, plink, records_of, to_all_formats, to_vcf_zarr, write_vcf
from opening import column, names_of, open_job, read_block, tiles_of
from serving import serving

from dask_score import read_results
from dask_score.errors import InputError
from dask_score.sources.genotypes import bed, features, pgen, plink_text, vcf_zarr

pytestmark = needs_plink

FORMATS = ["bed", "pgen", "vcz"]
ROWS = 203
IDS = np.array([f"s{i:03}" for i in range(ROWS)])
RANDOM = np.random.default_rng(0)
COUNTS = RANDOM.binomial(2, RANDOM.uniform(0.15, 0.8, 60), (ROWS, 60)).astype(float)
CASE = (RANDOM.logistic(size=ROWS) < COUNTS[:, 3] - COUNTS[:, 45]).astype(int)
COUNTS[RANDOM.random(COUNTS.shape) < 0.03] = np.nan
# The second file has its samples in another order, and lacks ten.
SECOND = RANDOM.permutation(ROWS)[10:]
COUNTS[np.setdiff1d(np.arange(ROWS), SECOND), 40:] = np.nan
NAMES = [*(f"rs2_{j}" for j in range(40)), *(f"rs10_{j}" for j in range(20))]
PHENOTYPES = {"path": "phenotypes.tsv", "id": "IID"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("genotypes")
    write_vcf(folder / "chr2.vcf", IDS, records_of(2, COUNTS[:, :40]))
    write_vcf(folder / "chr10.vcf", IDS[SECOND], records_of(10, COUNTS[SECOND, 40:]))
    to_all_formats(folder / "chr2.vcf", variants_chunk_size=16, samples_chunk_size=50)
    to_all_formats(folder / "chr10.vcf", variants_chunk_size=7, samples_chunk_size=64, zarr_format=3)
    table = pd.DataFrame({"#FID": 0, "IID": IDS, "y": CASE + 1, "age": RANDOM.normal(size=ROWS).round(3)})
    table[::-1].to_csv(folder / "phenotypes.tsv", sep="\t", index=False)
    return folder


@pytest.fixture
def copy(folder, tmp_path):
    for path in [*folder.glob("chr2.*"), folder / "phenotypes.tsv"]:
        (shutil.copytree if path.is_dir() else shutil.copy)(path, tmp_path / path.name)
    return tmp_path


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(bed.BedCalls, "band_rows", 50)
    monkeypatch.setattr(pgen.PgenCalls, "band_rows", 50)
    monkeypatch.setattr(bed, "TILE_CELLS", 1)
    monkeypatch.setattr(pgen, "TILE_BYTES", 1)
    monkeypatch.setattr(vcf_zarr, "_SHORTEST_BAND", 1)
    monkeypatch.setattr(features, "_SHUFFLED_BAND_ROWS", 70)
    monkeypatch.setattr(features, "_VARIANTS_AT_ONCE", 9)
    monkeypatch.setattr(plink_text, "_PIECE_BYTES", 100)


def counts_of(source, *block):
    values = read_block(source, *block)
    return np.where(values == source.missing_code, np.nan, values)


def write_job(folder, path, **keys):
    job = {"features": {"path": path}, "samples": PHENOTYPES, "responses": {"y": "binomial"}, "output": "out"}
    (folder / "job.yaml").write_text(yaml.safe_dump({**job, "report": False, **keys}))
    return folder / "job.yaml"


@pytest.mark.parametrize("ending", FORMATS)
def test_a_glob_adds_variants_and_matches_samples_by_id(folder, small_pieces, ending):
    opened = open_job(folder, f"chr*.{ending}", PHENOTYPES)
    source = opened.features
    assert names_of(source) == NAMES and column(opened.samples, "y") == (CASE + 1).tolist()
    np.testing.assert_array_equal(counts_of(source), COUNTS)
    np.testing.assert_array_equal(counts_of(source, range(7, 158), range(13, 51)), COUNTS[7:158, 13:51])
    assert all(tile.values.dtype == np.int8 and tile.values.strides[0] == 1 for tile in tiles_of(source))
    assert source.annotations(39, 41).to_pylist() == [
        {"chromosome": "2", "position": 4000, "effect_allele": "C", "other_allele": "A"},
        {"chromosome": "10", "position": 100, "effect_allele": "C", "other_allele": "A"},
    ]
    (warning,) = opened.warnings
    assert f"chr10.{ending} lacks 10 of the 203 samples" in warning
    assert {tile.column for tile in tiles_of(source, wanted=np.arange(60) == 20)} == {16}


@pytest.mark.parametrize("ending", FORMATS)
def test_samples_that_only_a_later_file_has_are_kept(folder, small_pieces, ending):
    opened = open_job(folder, {"path": [f"chr10.{ending}", f"chr2.{ending}"]}, PHENOTYPES)
    order = [*SECOND, *np.setdiff1d(np.arange(ROWS), SECOND)]
    expected = np.roll(COUNTS[order], 20, axis=1)
    np.testing.assert_array_equal(counts_of(opened.features), expected)
    np.testing.assert_array_equal(counts_of(opened.features, range(195, ROWS)), expected[195:])
    assert column(opened.samples, "y") == (CASE[order] + 1).tolist()


@pytest.mark.parametrize("ending", FORMATS)
def test_include_and_exclude_choose_variants(folder, small_pieces, ending):
    section = {"path": f"chr*.{ending}", "include": ["rs*_1*", "rs2_33"], "exclude": ["rs2_12"]}
    source = open_job(folder, section, PHENOTYPES).features
    kept = [j for j, name in enumerate(NAMES) if ("_1" in name or name == "rs2_33") and name != "rs2_12"]
    assert names_of(source) == [NAMES[j] for j in kept] and source.positions(0, len(kept)).tolist() == kept
    np.testing.assert_array_equal(counts_of(source), COUNTS[:, kept])


def test_the_formats_agree_with_each_other_and_with_plink(folder, capsys):
    found = {}
    for ending in FORMATS:
        job = write_job(folder, f"chr*.{ending}", tests=["lrt"], covariates=["age"], output=ending)
        assert command(capsys, "run", job).status == 0
        found[ending] = read_results(folder / ending)
        pd.testing.assert_frame_equal(found[ending], found["bed"], rtol=1e-9)
    theirs = []
    for stem in ("chr2", "chr10"):
        tables = "--pheno phenotypes.tsv --pheno-name y --covar phenotypes.tsv --covar-name age"
        plink(folder, f"--bfile {stem} {tables} --glm no-firth omit-ref hide-covar --out glm")
        theirs.append(pd.read_csv(folder / "glm.y.glm.logistic", sep="\t"))
    theirs, ours = pd.concat(theirs), found["bed"]
    assert ours.feature.tolist() == theirs.ID.tolist() and ours.n.tolist() == theirs.OBS_CT.tolist()
    np.testing.assert_allclose(ours.feature_mean, np.nanmean(COUNTS, axis=0))
    np.testing.assert_allclose(ours.estimate, np.log(theirs.OR), atol=2e-4)
    np.testing.assert_allclose(ours.std_error, theirs["LOG(OR)_SE"], rtol=5e-3)


def test_haploid_partial_and_multiallelic_calls(tmp_path):
    records = [
        ("X", 10, "half", "A", "G", "0/0", "0|1", "1/1", "./.", "./1"),
        ("X", 20, ".", "A", "G,T", "0/2", "1/2", "2/2", "0/0", "0/1"),
        ("X", 30, "none", "A", ".", "0/0", "0/0", "0/0", "0/0", "0/0"),
        ("X", 40, "haploid", "A", "C", "0", "1", "0/1", ".", "1/1"),
    ]
    expected = np.array([[0, 1, 2, np.nan, np.nan], [1, 2, 2, 0, 1], [0] * 5, [0, 2, 1, np.nan, 2]]).T
    write_vcf(tmp_path / "x.vcf", "abcde", records)
    (tmp_path / "phenotypes.tsv").write_text("IID\ty\n" + "".join(f"{name}\t1\n" for name in "abcde"))
    plink(tmp_path, "--vcf x.vcf --vcf-half-call missing --make-pgen vzs --out x")
    to_vcf_zarr(tmp_path / "x.vcf")
    shutil.move(tmp_path / "x.vcz", tmp_path / "two.zarr")
    to_vcf_zarr(tmp_path / "x.vcf", ploidy=3)
    for path in ("x.pgen", "two.zarr", "x.vcz"):
        opened = open_job(tmp_path, path, PHENOTYPES)
        np.testing.assert_array_equal(counts_of(opened.features), expected)
        assert names_of(opened.features) == ["half", "X:20:A:G,T", "none", "haploid"] and not opened.warnings
        assert opened.features.annotations(0, 4)["effect_allele"].to_pylist() == ["G", "G,T", ".", "C"]


def test_dosages(tmp_path):
    first = (1, 10, "one", "A", "G", "0/0:0.125", "0/1:1.25", "./.:0.5", "./.:.")
    second = (1, 20, "two", "A", "G,T", "0/2:0.25,1", "1/2:1,1", "./.:.", "0/0:0,0")
    (tmp_path / "phenotypes.tsv").write_text("IID\ty\na\t1\nb\t2\nc\t1\nd\t2\n")
    write_vcf(tmp_path / "one.vcf", "abcd", [first], "GT:DS")
    write_vcf(tmp_path / "two.vcf", "abcd", [first, second], "GT:DS")
    plink(tmp_path, "--vcf one.vcf dosage=DS --make-pgen --out one")
    to_vcf_zarr(tmp_path / "two.vcf")
    expected = np.array([[0.125, 1.25, 0.5, np.nan], [1.25, 2, np.nan, 0]]).T
    np.testing.assert_array_equal(counts_of(open_job(tmp_path, "one.pgen", PHENOTYPES).features), expected[:, :1])
    source = open_job(tmp_path, {"path": "two.vcz", "array": "call_DS"}, PHENOTYPES).features
    np.testing.assert_array_equal(counts_of(source), expected)
    for array, fault in [("call_DZ", "Did you mean 'call_DS'"), ("call_genotype_mask", "neither genotypes nor")]:
        with pytest.raises(InputError, match=fault):
            open_job(tmp_path, {"path": "two.vcz", "array": array}, PHENOTYPES)


def test_a_dosage_late_in_a_long_pgen_is_found(tmp_path):
    count = 2**16 + 3
    records = [(1, j + 1, ".", "C", "A", "0/1:1", "0/1:1") for j in range(count - 1)]
    write_vcf(tmp_path / "g.vcf", "ab", [*records, (1, count, ".", "C", "A", "0/0:0.25", "1/1:2")], "GT:DS")
    # One provisional reference allele gives the index a flag for each variant.
    replace(tmp_path / "g.vcf", b"##FORMAT", b'##INFO=<ID=PR,Number=0,Type=Flag,Description="Provisional">\n##FORMAT')
    replace(tmp_path / "g.vcf", b".\tGT", b"PR\tGT")
    plink(tmp_path, "--vcf g.vcf dosage=DS --make-pgen --out g")
    assert (tmp_path / "g.pgen").read_bytes()[11] >> 6 == 3
    (tmp_path / "g.pvar").write_text("1 . 1e+05 A C\n" * count)
    (tmp_path / "g.psam").write_text("#IID y\na 1.5\nb 2.5\n")
    source = open_job(tmp_path, "g.pgen").features
    assert counts_of(source, None, range(count - 2, count)).tolist() == [[1, 0.25], [1, 2]]
    assert source.names(0, 1).to_pylist() == ["1:100000:C:A"]


def test_a_dataset_saved_through_xarray_as_sgkit_does(tmp_path):
    import xarray

    dosage = np.array([[0.5, np.nan, 2], [0, 1, 1]], np.float32)
    arrays = {
        "call_genotype": (("variants", "samples", "ploidy"), np.array([[[0, 1], [-1, -1], [1, 1]]] * 2, "i1")),
        "call_dosage": (("variants", "samples"), dosage),
        "variant_contig": ("variants", [1, 1]),
        "variant_position": ("variants", [5, 9]),
        "variant_allele": (("variants", "alleles"), np.array([["A", "C"], ["G", "T"]], "S1")),
        "sample_id": ("samples", ["a", "b", "c"]),
        "y": ("samples", [1.5, 2.5, 4.0]),
    }
    xarray.Dataset(arrays, attrs={"contigs": ["1", "X"]}).to_zarr(tmp_path / "d.zarr", zarr_format=2)
    opened = open_job(tmp_path, "d.zarr")
    assert names_of(opened.features) == ["X:5:A:C", "X:9:G:T"] and column(opened.samples, "y") == [1.5, 2.5, 4.0]
    np.testing.assert_array_equal(counts_of(opened.features)[:, 0], [1, np.nan, 2])
    section = {"path": "d.zarr", "array": "call_dosage"}
    np.testing.assert_array_equal(counts_of(open_job(tmp_path, section).features), dosage.T)
    plain = open_job(tmp_path, section | {"transpose": True}).features
    assert names_of(plain) == ["x0", "x1"] and plain.annotations(0, 2) is None


def test_responses_from_fam_and_psam_with_plinks_missing_codes(copy):
    status = ["1", "2", "0", "-9", "NA", *["2"] * (ROWS - 5)]
    height = ["0", "1.5", "-9.0", "nan", *["3"] * (ROWS - 4)]
    sex = ["1", "2", "0", *["F"] * (ROWS - 3)]
    rows = list(zip(IDS, sex, status, height, strict=True))
    (copy / "chr2.fam").write_bytes("".join(f"f {i}  0 0 {s} {y} {h}\r\n" for i, s, y, h in rows).encode())
    (copy / "chr2.psam").write_text("#IID\tSEX\tPHENO1\tPHENO2\n" + "".join("\t".join(row) + "\n" for row in rows))
    for path, samples in [("chr2.bed", None), ("chr2.pgen", None), ("chr2.vcz", {"path": "chr2.fam", "id": "IID"})]:
        opened = open_job(copy, path, samples, responses=["PHENO*"], covariates=["sex"])
        assert column(opened.samples, "PHENO1")[:6] == [1, 2, None, None, None, 2]
        assert column(opened.samples, "PHENO2")[:5] == [0, 1.5, None, None, 3]
        assert column(opened.samples, "SEX")[:4] == [1, 2, None, 2]
        assert ["PHENO1 holds only 0, 1 and 2" in warning for warning in opened.warnings] == [True]


def test_two_columns_of_ids_are_fid_and_iid(copy):
    (copy / "chr2.fam").write_text("".join(f"f{i // 2} {i % 2} 0 0 1 -9\n" for i in range(ROWS)))
    (copy / "y.txt").write_text("FID IID y\n" + "".join(f"f{i // 2} {i % 2} {i}\n" for i in reversed(range(ROWS))))
    section = {"path": "y.txt", "id": ["FID", "IID"]}
    assert column(open_job(copy, "chr2.bed", section).samples, "y") == list(range(ROWS))
    with pytest.raises(InputError, match="identifies its samples by IID"):
        open_job(copy, "chr2.vcz", section)


def test_rows_in_another_order_are_not_paired_by_position(folder):
    with pytest.raises(InputError, match=r"different orders.*samples.id: IID"):
        open_job(folder, "chr2.bed", "phenotypes.tsv")


def cut(path, count):
    path.write_bytes(path.read_bytes()[:-count])


def without_last_line(path):
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))


def replace(path, old, new):
    path.write_bytes(path.read_bytes().replace(old, new, 1))


@pytest.mark.parametrize(
    ("ending", "name", "damage", "fault"),
    [
        ("bed", "chr2.bed", lambda path: cut(path, 1), "has 2,042 bytes"),
        ("bed", "chr2.bed", lambda path: path.write_bytes(b""), "does not start"),
        ("bed", "chr2.bed", lambda path: replace(path, b"\x1b\x01", b"\x1b\x00"), "sample by sample"),
        ("bed", "chr2.bim", without_last_line, "39 variants"),
        ("bed", "chr2.bim", lambda path: cut(path, 3), "line 40 has 5 of 6 columns"),
        ("bed", "chr2.bim", lambda path: replace(path, b"\t300\t", b"\t3o0\t"), "line 3 has the position '3o0'"),
        ("bed", "chr2.bim", lambda path: replace(path, b"rs2_4", b"\xff"), "line 5 is not UTF-8"),
        ("bed", "chr2.bim", lambda path: path.unlink(), "beside it"),
        ("bed", "chr2.fam", without_last_line, "more than the 202 samples"),
        ("bed", "chr2.fam", lambda path: path.write_text("\n"), "is empty"),
        ("pgen", "chr2.pgen", lambda path: cut(path, 1), "cut short"),
        ("pgen", "chr2.pgen", lambda path: cut(path, path.stat().st_size - 30), "cut short"),
        ("pgen", "chr2.pvar", without_last_line, "has 39"),
        ("pgen", "chr2.psam", without_last_line, "has 202"),
        ("vcz", "chr2.vcz", lambda path: cut(path / "call_genotype/1.1.0", 9), "chunk 1.1.0 is damaged"),
        ("vcz", "chr2.vcz", lambda path: cut(path / "variant_allele/1.0", 9), "chunk 1.0 is damaged"),
        ("vcz", "chr2.vcz", lambda path: shutil.rmtree(path / "sample_id"), "'sample_id' is missing"),
        ("vcz", "chr2.vcz", lambda path: zarr.open(path / "variant_position").resize(39), "need 40 entries"),
    ],
)
def test_a_cut_or_damaged_file_exits_2_and_is_named(copy, capsys, ending, name, damage, fault):
    damage(copy / name)
    ran = command(capsys, "run", write_job(copy, f"chr2.{ending}"))
    assert ran.status == 2 and name in ran.err and fault in ran.err, ran.err


def test_a_compressed_pvar_is_streamed_and_checked(copy, small_pieces):
    plink(copy, "--pfile chr2 --make-pgen vzs --out z")
    assert open_job(copy, "z.pgen", PHENOTYPES).features.names(31, 38).to_pylist() == NAMES[31:38]
    cut(copy / "z.pvar.zst", 9)
    with pytest.raises(InputError, match=r"z\.pvar\.zst is cut short"):
        open_job(copy, "z.pgen", PHENOTYPES)


def test_files_of_other_samples_or_given_twice_are_refused(copy):
    plink(copy, "--dummy 9 3 --make-bed --out chr3")
    for paths, fault in [("chr*.bed", "shares no sample"), (["chr2.bed", "chr?.bed"], "twice"), ("x*.bed", "no file")]:
        with pytest.raises(InputError, match=fault):
            open_job(copy, {"path": paths}, PHENOTYPES)


@pytest.mark.parametrize(("export", "name"), [("vcf bgz", "a b.vcf.gz"), ("bgen-1.2 ref-first", "a b.bgen")])
def test_vcf_and_bgen_get_a_command_that_converts_them(copy, export, name):
    plink(copy, f"--pfile chr2 --export {export} --out exported")
    for path in copy.glob("exported.*"):
        path.rename(copy / path.name.replace("exported", "a b"))
    with pytest.raises(InputError) as refusal:
        open_job(copy, name, PHENOTYPES)
    subprocess.run(shlex.split(re.search("`(plink2.*?)`", str(refusal.value))[1]), check=True, capture_output=True)
    np.testing.assert_array_equal(counts_of(open_job(copy, "a b.pgen", PHENOTYPES).features), COUNTS[:, :40])


def test_remote_files(folder, small_pieces, tmp_path):
    remote = f"memory://{tmp_path.name}"
    fsspec.filesystem("memory").put(f"{folder}/chr*", remote + "/", recursive=True)
    for ending in ("bed", "vcz"):
        source = open_job(folder, f"{remote}/chr*.{ending}", PHENOTYPES).features
        np.testing.assert_array_equal(counts_of(source, range(3, 190)), COUNTS[3:190])
        assert names_of(source) == NAMES
    with pytest.raises(InputError, match="only local files"):
        open_job(folder, f"{remote}/chr2.pgen", PHENOTYPES)


@pytest.mark.parametrize("ending", ["bed", "vcz"])
def test_a_web_server_that_wants_a_token(folder, ending):
    with serving(folder, query="token=a.b") as server:
        source = open_job(folder, f"{server.url}/chr2.{ending}?token=a.b", PHENOTYPES).features
        np.testing.assert_array_equal(counts_of(source), COUNTS[:, :40])
        assert names_of(source) == NAMES[:40] and source.is_remote


def test_the_missing_extra_is_named(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    with pytest.raises(InputError, match="`genetics` extra"):
        open_job(folder, "chr2.pgen", PHENOTYPES)


def test_variants_are_not_held(copy, monkeypatch):
    monkeypatch.setattr(plink_text, "_PIECE_BYTES", 2**14)
    count = 50_000
    (copy / "chr2.fam").write_text("0 s000 0 0 1 1\n")
    (copy / "chr2.bim").write_text("".join(f"1 rs{j} 0 {j} A C\n" for j in range(count)))
    (copy / "chr2.bed").write_bytes(b"\x6c\x1b\x01" + bytes(count))
    before = pa.total_allocated_bytes()
    source = open_job(copy, "chr2.bed", responses=["PHENO1"]).features
    assert source.names(40_000, 40_002).to_pylist() == ["rs40000", "rs40001"]
    assert pa.total_allocated_bytes() - before < 2 * count


@pytest.mark.cluster
@pytest.mark.parametrize("ending", FORMATS)
def test_shards_resume_and_a_local_cluster(tmp_path, capsys, ending):
    from bio2zarr import plink as writer

    plink(tmp_path, "--seed 1 --dummy 2001 4000 0.01 acgt --make-bed --out g")
    plink(tmp_path, "--bfile g --make-pgen --out g")
    writer.convert(tmp_path / "g", tmp_path / "g.vcz", variants_chunk_size=500)
    keys = {"samples": {"path": "g.fam", "id": "IID"}, "responses": {"PHENO1": "binomial"}, "tests": ["score", "lrt"]}
    job = write_job(tmp_path, f"g.{ending}", **keys)
    assert command(capsys, "run", job).status == 0
    assert command(capsys, "run", job, "--set", f"output={tmp_path}/parts", "--shard", "1/2").status == 0
    settings = ["--set", f"output={tmp_path}/parts", "--set", "cluster.type=local", "--set", "cluster.workers=2"]
    assert command(capsys, "run", job, *settings).status == 0
    parts = json.loads((tmp_path / "parts/run.json").read_text())["parts"]
    assert parts["reused"] and parts["computed"]
    pd.testing.assert_frame_equal(read_results(tmp_path / "parts"), read_results(tmp_path / "out"), rtol=1e-9)
