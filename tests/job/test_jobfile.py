import json
import re
import time
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml

from dask_score.errors import InputError
from dask_score.job import config
from dask_score.job import load as jobfile
from dask_score.job.config import Response, Select, Stepwise
from dask_score.job.load import describe_job, job_schema, load_job, reading_identity, validated

DOCS = Path(__file__).parents[2] / "docs"
BASE = "features: x.zarr\nresponses: {y: binomial}\noutput: out\n"
SECRET = "hunter2hunter2"


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        (tmp_path / "job.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_job(tmp_path / "job.yaml", overrides)[0]

    return load


def refusal(action, *arguments):
    with pytest.raises(InputError) as caught:
        action(*arguments)
    assert "\n" not in str(caught.value)
    assert caught.value.__context__ is None or caught.value.__suppress_context__
    return str(caught.value)


def test_defaults(load):
    job = load(BASE + "select:\ncovariates:\nsamples:\ncluster: {workers: null}\n")
    assert (job.tests, job.covariates, job.report) == (["score"], [], True)
    assert (job.select.adjust, job.select.alpha, job.select.top_k) == ("bh", None, None)
    assert (job.cluster.type, job.cluster.workers, job.samples.path) == (None, None, None)


def test_paths(load, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/ada")
    monkeypatch.setenv("SCRATCH", "/scratch/ada")
    job = load(
        "features: {path: [b/*.parquet, ../a.parquet, 's3://b/c//d?x=1'], names: n.txt, id: ids}\n"
        "samples: ~/s.csv\nresponses: {y: beta}\noutput: $SCRATCH/out/\n"
        "cluster: {scheduler_file: s.json, tls: {ca_file: ca.pem, cert: /c.pem}, options: {log_directory: logs}}"
    )
    assert job.features.path == [f"{tmp_path}/b/*.parquet", f"{tmp_path.parent}/a.parquet", "s3://b/c//d?x=1"]
    assert (job.features.names, job.features.id) == ("n.txt", "ids")
    assert (job.samples.path, job.output) == (["/home/ada/s.csv"], "/scratch/ada/out")
    assert (job.cluster.type, job.cluster.scheduler_file) == ("remote", f"{tmp_path}/s.json")
    assert (job.cluster.tls.ca_file, job.cluster.tls.cert) == (f"{tmp_path}/ca.pem", "/c.pem")
    assert job.cluster.options == {"log_directory": f"{tmp_path}/logs"}
    monkeypatch.delenv("SCRATCH")
    assert "$SCRATCH, which is not set" in refusal(load, BASE, "output=$SCRATCH/out")


def test_parent_of_a_linked_folder_is_its_targets(tmp_path):
    (tmp_path / "real/jobs").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "real/jobs")
    (tmp_path / "link/job.yaml").write_text(BASE.replace("x.zarr", "../x.zarr"))
    assert load_job(tmp_path / "link/job.yaml")[0].features.path == [f"{tmp_path}/real/x.zarr"]


def test_mapping_starts_at_the_working_directory_and_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = {"features": {"path": Path("x")}, "responses": {2020: {"family": "binomial", "event": 1}}, "output": "o"}
    job, folder = load_job(data, ["features.array=X"])
    assert (folder.path, job.features.path, job.features.array) == (str(tmp_path), [f"{tmp_path}/x"], "X")
    assert job.responses == {"2020": Response(family="binomial", event="1")}
    assert data["features"] == {"path": Path("x")}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(load, encoding, newline):
    text = f"```yaml\n{BASE}\t\n\t# note\ncovariates:\n\xa0\xa0- Größe\n```".replace("\n", newline)
    assert load(text.encode(encoding)).covariates == ["Größe"]


def test_a_code_page_is_refused_only_where_it_matters(load):
    assert load((BASE + "# Größe\n").encode("cp1252")).tests == ["score"]
    assert re.search("line 4.*UTF-8", refusal(load, (BASE + "covariates: Größe\n").encode("cp1252")))


@pytest.mark.parametrize("word", ["yes", "No", "on", "1", "007", "1.0", "1e3", "TRUE", "2020-01-01", "1:30", "None"])
def test_names_and_events_stay_as_typed(load, word):
    job = load(f"features: x\noutput: o\nresponses:\n  {word}:\n    family: binomial\n    event: {word}\n")
    assert job.responses == {word: Response(family="binomial", event=word)}
    assert load(f"{BASE}covariates:\n- {word}\n- null").covariates == [word, "null"]


@pytest.mark.parametrize(
    ("line", "key", "expected"),
    [
        ("select: {alpha: 5e-8}", "select.alpha", 5e-8),
        ("select: {top_k: 1e3}", "select.top_k", 1000),
        ("select: {top_k: SIS}", "select.top_k", "sis"),
        ("select: {adjust: None}", "select.adjust", "none"),
        ("select: {adjust: Benjamini-Hochberg}", "select.adjust", "bh"),
        ("tests: LRT", "tests", ["lrt"]),
        ("tests: score, lrt, score", "tests", ["score", "lrt"]),
        ("covariates: age", "covariates", ["age"]),
        ("covariates: “age”", "covariates", ["age"]),
        ("report: no", "report", False),
        ("cluster: Local", "cluster.type", "local"),
        ("cluster: {memory: 4GiB}", "cluster.memory", 4 * 2**30),
        ("cluster: {memory: 1.5 gb}", "cluster.memory", 1_500_000_000),
        ("cluster: {timeout: 10min}", "cluster.timeout", 600),
        ("cluster: {timeout: 90}", "cluster.timeout", 90),
        ("cluster: {address: 'tcp://h:1'}", "cluster.type", "remote"),
        ("samples: {delimiter: tab}", "samples.delimiter", "\t"),
        ("samples: {id: [IID]}", "samples.id", "IID"),
        ("samples: {id: [FID, IID]}", "samples.id_columns", ["FID", "IID"]),
        ("samples: {missing_value: [-9, .a]}", "samples.missing_value", ["-9", ".a"]),
        ("samples: {where: {a: x, b: [1, no]}}", "samples.where", {"a": ["x"], "b": ["1", "no"]}),
        ("samples: [{id: a}]", "samples.id", "a"),
        ("variance: Sandwich", "variance", "robust"),
        ("select: {direction: Positive}", "select.direction", "positive"),
        ("stepwise: true", "stepwise", Stepwise(alpha=None, max_features=100, runs=2)),
        ("stepwise: no", "stepwise", None),
        ("stepwise: {runs: 1}", "stepwise.runs", 1),
        ("samples: {decimal: ','}", "samples.decimal", ","),
    ],
)
def test_short_forms_load_and_fit_the_schema(load, line, key, expected):
    value = load(BASE + line)
    for name in key.split("."):
        value = getattr(value, name)
    assert value == expected
    jsonschema.Draft202012Validator(job_schema()).validate(yaml.safe_load(BASE + line))


@pytest.mark.parametrize(
    ("typed", "family"),
    [("Binomial", "binomial"), ("logistic", "binomial"), ("Negative Binomial", "negative_binomial")],
)
def test_family_names(typed, family):
    assert validated(Response, {"family": typed}).family == family


def test_passed_on_sections_have_types_but_no_surprises(load):
    job = load(
        BASE + "storage_options: {anon: false, secret: 1234, config_kwargs: {read_timeout: 2.5}}\n"
        "cluster: {type: slurm, options: {cores: 8, walltime: 12:00:00, job_name: '7'}}\n"
        "batch: {directives: {--time: 10:00, cpus_per_task: 4, exclusive: true, requeue: no, hold: }}"
    )
    assert job.storage_options == {"anon": False, "secret": "1234", "config_kwargs": {"read_timeout": 2.5}}
    assert job.cluster.options == {"cores": 8, "walltime": "12:00:00", "job_name": "7"}
    expected = {"time": "10:00", "cpus-per-task": "4", "exclusive": True, "requeue": False, "hold": True}
    assert job.batch.directives == expected


def test_aliases_and_merges(load):
    text = "features: x\noutput: o\nresponses:\n  a: &c {family: binomial, event: 2}\n  b: *c\n  c: {event: 3, <<: *c}"
    job = load(text, "responses.b.event=4")
    assert [response.event for response in job.responses.values()] == ["2", "4", "3"]


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        (BASE.replace("output", "ouptut"), r"job.yaml, line 3: unknown key 'ouptut'. Did you mean 'output'\?"),
        (BASE + "select:\n  top-k: 3", r"line 5: unknown key 'top-k' in `select`. Did you mean 'top_k'\?"),
        (
            BASE + "select:\nalpha: 0.1",
            r"line 5: unknown key 'alpha'. Did you mean 'select.alpha' or 'stepwise.alpha'\?",
        ),
        (BASE.replace("binomial", "{famly: beta}"), r"line 2: .*'famly' in `responses.y`. Did you mean 'family'"),
        (BASE + "zzz: 1", "line 4: .* The keys are features, samples"),
        (BASE + "output: b", "line 4: the key 'output' is repeated from line 3"),
        (BASE.replace("output: out", ""), "job.yaml: `output` is missing"),
        (BASE.replace("binomial", "poison"), r"line 2: .*'poison'.*Did you mean 'poisson'\?"),
        (BASE.replace("binomial", ""), "line 2: `responses.y.family` is missing"),
        (BASE.replace("{y: binomial}", "y"), "line 2: `responses` is 'y', but must give each column its family"),
        (BASE.replace("binomial", "{family: beta, event: 1}"), "line 2: responses.y: only a binomial"),
        (BASE + "select:\n  alpha: 5", "line 5: `select.alpha` is '5', but must be a number above 0"),
        (BASE + "select:\n  alpha: 0,05", "'0,05', but must be a number"),
        (BASE + "select:\n  alpha: nan", "'nan', but must be a number"),
        (BASE + "select:\n  top_k: 2.5", "'2.5', but must be a whole number"),
        (BASE + "tests:\n- score\n- wald", "line 6: `tests` is 'wald', but must be one of 'score'"),
        (BASE.replace("binomial", "{family: poisson, trials: n}"), "line 2: .*poisson takes no `trials`"),
        (BASE.replace("binomial", "{family: gaussian, exposure: n}"), "gaussian takes no `exposure`"),
        (BASE.replace("binomial", "{family: multinomial, offset: n}"), "multinomial takes no `offset`"),
        (BASE.replace("binomial", "{family: gamma, status: n}"), "gamma takes no `status`"),
        (BASE.replace("binomial", "{family: cox, event: dead}"), "or a `status` has an `event`"),
        (BASE.replace("binomial", "{family: ordinal, levels: [a, a]}"), "each once"),
        (BASE.replace("binomial", "{family: binomial, event: a, each_level: true}"), "do not go together"),
        (BASE + "groups: donor\nvariance: model", "`groups` needs the robust variance"),
        (BASE + "stepwise: 3", "line 4: .*must be true, false or a section"),
        (BASE + "samples:\n- path: a\n- path: b\n  wher: {a: 1}", "line 7: unknown key 'wher' .* mean 'where'"),
        (BASE + "samples:\n  where: split == 1", "line 5: .* must give each column the values"),
        (BASE + "samples:\n  where:\n    split:", "line 6: .* must give the values to keep"),
        (BASE + "tests: []", "must list at least one"),
        (BASE + "covariates: y", "'y' is both a response and a covariate"),
        (BASE + "cluster: {memory: 16}", "needs a unit"),
        (BASE + "cluster: {memory: lots}", "must be a size"),
        (BASE + "cluster: remote", "line 4: cluster: a remote cluster needs either"),
        (BASE + "samples: {encoding: klingon}", "must name a text encoding"),
        (BASE + "batch: {directives: {array: 1-3}}", "`batch.directives.array` is refused"),
        (BASE + 'batch: {directives: {qos: "a\\nb"}}', "`batch.directives.qos` must have no line break"),
        (BASE + "select:\n\talpha: 0.1", "line 5: this line is indented with a tab"),
        (BASE + "select:\n  alpha:0.1", "line 4: `select` .* a space after each colon"),
        (BASE + "covariates: [a, b\ntests: score", "line 4: a quote or bracket"),
        (BASE + "covariates: *_age", "line 4: .* in quotes"),
        (BASE + 'samples: "C:\\data\\s.csv"', "line 4: a backslash"),
        (BASE + "report: !!python/name:os.getcwd x", "line 4: ! starts a YAML tag"),
        (BASE + "---\n" + BASE, "line 5: a second job"),
        ("", "is not a job file"),
        ("a,b\n1,2\n", "is not a job file"),
        (b"PAR1\x15\x04\x00\x01", "is not a text file"),
    ],
)
def test_faults_name_their_place_and_remedy(load, text, pattern):
    assert re.search(pattern, refusal(load, text))


def test_missing_file_and_folder(tmp_path):
    assert "no such job file" in refusal(load_job, tmp_path / "none.yaml")
    assert "is a folder" in refusal(load_job, tmp_path)


LAUGHS = "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12))
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(2000))


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("#" * 5_000_000, "over 4 MiB"),
        ("a: " + "[" * 100_000, "more than 20 levels"),
        (CHAIN, "more than 20 levels"),
        (LAUGHS, "over 200,000 values"),
        (f"a: &a {'x' * 100_000}\nb: [{'*a, ' * 1000}]", "over 200,000 values"),
        ("a: &a [*a]", "none of that name is defined"),
    ],
    ids=["size", "brackets", "chain of aliases", "tree of aliases", "aliases of long text", "cycle"],
)
def test_limits_are_refused_quickly(load, text, limit):
    start = time.process_time()
    assert limit in refusal(load, text)
    assert time.process_time() - start < 2


def test_overrides_of_lists_and_of_several_tables(load, tmp_path):
    text = BASE + "samples: [{path: a.csv, id: k}, b.csv]\n"
    job = load(
        text,
        "samples.1.id=FID,IID",
        "samples.0.where.visit.year=2020,2021",
        "features.missing_value=-1,-9",
        "features.categorical=true",
        "responses.t.days=cox",
        "responses.t.days.status=died",
        "stepwise.runs=",
    )
    first, second = job.sample_tables
    assert (first.where, second.id) == ({"visit.year": ["2020", "2021"]}, ["FID", "IID"])
    assert second.path == [f"{tmp_path}/b.csv"]
    assert (job.features.missing_codes, job.features.categorical, job.stepwise) == ([-1, -9], True, None)
    assert job.responses["t.days"] == Response(family="cox", status="died")
    assert load_job(describe_job(job))[0] == job
    assert "as in samples.0.id." in refusal(load, text, "samples.id=k")
    assert len(load(BASE + "samples: [a.csv, b.csv]").samples.path) == 2


def test_a_dotted_key_from_a_message_can_be_added_to_the_file(load):
    text = BASE + 'samples: s.csv\nsamples.id: "#IID"\nfeatures.missing_value: [-9, -99]\n'
    job = load(text, "features.missing_value=-1")
    assert (job.samples.id, job.features.missing_value, len(job.samples.path)) == ("#IID", -1, 1)
    assert "line 4: unknown key 'idd' in `features`" in refusal(load, BASE.replace("x.zarr", "{}") + "features.idd: a")
    jsonschema.Draft202012Validator(job_schema()).validate(yaml.safe_load(text))


def test_the_reading_identity_of_a_released_job_stays(load):
    job = load(BASE + "samples: {path: s.csv, id: k}", "features={path: x, id: [k], missing_value: -9, annotations: a}")
    expected = '{"features": {"id": "k", "missing_value": -9.0}, "samples": {"id": "k"}}'
    assert json.dumps(reading_identity(job)) == expected


def test_overrides(load, tmp_path):
    job = load(
        BASE + "select: {alpha: 0.1, top_k: 3}",
        "features.include=*_a #1",
        "select.alpha=",
        "tests=score,lrt",
        "covariates=[007, on]",
        "responses.y.event=yes",
        "responses.blood.pressure=Gamma",
        "storage_options.anon=true",
        "output='a=b'",
    )
    assert (job.features.path, job.features.include) == ([f"{tmp_path}/x.zarr"], ["*_a #1"])
    assert (job.select.alpha, job.select.top_k, job.tests, job.covariates) == (None, 3, ["score", "lrt"], ["007", "on"])
    assert job.responses == {"y": Response(family="binomial", event="yes"), "blood.pressure": Response(family="gamma")}
    assert (job.storage_options, job.output) == ({"anon": True}, f"{tmp_path}/a=b")
    assert refusal(load, BASE, "select.alpha=2").startswith("--set: `select.alpha` is '2'")
    assert refusal(load, BASE, "selct.alpha=1") == "--set: unknown key 'selct'. Did you mean 'select'?"
    assert "expected KEY=VALUE" in refusal(load, BASE, "select.alpha")


@pytest.mark.parametrize(
    "line",
    [
        f"storage_options: {SECRET}",
        f"storage_options: [{SECRET}]",
        f"storage_options: {{secret: '{SECRET}}}",
        f"storage_options:\n  secret: *{SECRET}",
        f"storage_options:\n  secret: !{SECRET}",
        f"storage_options:\n  secret: @{SECRET}",
        f"storage_options:\n  secret: {SECRET}\n  secret: {SECRET}",
        f"storage_options:\n  key: a\n\tsecret: {SECRET}",
        f"storage_options:\nsecret: {SECRET}",
        f"select: {{secret:{SECRET}}}",
        f"report: https://me:{SECRET}@host/a?sig={SECRET}",
        f"cluster: {{type: slurm, options: {SECRET}}}",
        f"cluster: {{type: slurm, tls: {{ca_file: a, cert: b, key: -----BEGIN {SECRET}}}}}",
        f'batch: {{setup: "export A={SECRET}\\x00"}}',
    ],
)
def test_errors_hold_no_secret(load, line):
    assert SECRET not in refusal(load, BASE + line)


@pytest.mark.parametrize("end", [f" {SECRET}", f":{SECRET}", f"=['{SECRET}"])
def test_errors_in_overrides_hold_no_secret(load, end):
    assert SECRET not in refusal(load, BASE, f"storage_options.secret{end}")


def test_description_holds_no_secret_and_loads_again(load):
    job = load(
        f"features: https://me:{SECRET}@host/x.csv?sig={SECRET}\nresponses: {{y: binomial}}\noutput: o\n"
        f"storage_options: {{secret: {SECRET}}}\nbatch: {{setup: export A={SECRET}}}\n"
        f"cluster: {{type: slurm, memory: 2GiB, options: {{job_script_prologue: [export A={SECRET}]}}}}"
    )
    described = describe_job(job)
    assert SECRET not in json.dumps(described, allow_nan=False)
    assert described["features"]["path"] == ["https://***@host/x.csv?***"]
    assert describe_job(load_job(described)[0]) == described


def test_python_values():
    assert validated(Select, {"top_k": np.int64(3), "alpha": np.float32(0.5)}) == Select(top_k=3, alpha=0.5)
    assert validated(Response, {"family": "binomial", "event": np.True_}).event == "True"
    assert jobfile.test_names(("Score", "lrt")) == ["score", "lrt"]
    assert "`top_k` is 'True', but must be a whole number" in refusal(validated, Select, {"top_k": True})
    assert "Did you mean 'score'" in refusal(jobfile.test_names, "scores")


def test_schema_file_is_current():
    """To renew it, run the command at the end of docs/job-file.md."""
    jsonschema.Draft202012Validator.check_schema(job_schema())
    assert json.loads((DOCS / "job.schema.json").read_text()) == job_schema()


@pytest.mark.parametrize("line", ["ouptut: a", "select: {alpha: 2}", "tests: wald", "cluster: {type: cloud}"])
def test_schema_refuses_faults(line):
    assert not jsonschema.Draft202012Validator(job_schema()).is_valid(yaml.safe_load(BASE + line))


def test_every_key_is_described_and_in_the_manual():
    manual = (DOCS / "job-file.md").read_text() + (DOCS / "clusters.md").read_text()
    for name in ["Job", *job_schema()["$defs"]]:
        for key, field in getattr(config, name).model_fields.items():
            assert field.description
            assert re.search(rf"[`.]{key}`", manual), key


@pytest.mark.parametrize("page", ["job-file.md", "clusters.md"])
def test_examples_in_the_manual_load(load, page):
    examples = re.findall(r"```yaml\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    assert examples
    for example in examples:
        job = load(example if "output:" in example else BASE + example)
        assert job.model_fields_set >= set(yaml.safe_load(example))
