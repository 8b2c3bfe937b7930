import json
import re
import subprocess
import sys
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from report_outputs import AWKWARD_NAMES, dot_positions, read_off, report_of, text_of, write_run, z_scores
from scipy import stats

from dask_score.errors import InputError
from dask_score.report import labels, marks, page, plots, scales, wording, write_report
from dask_score.report.series import TAIL, summarise, take


def series_of(evidence, threshold=None, estimate=None):
    """In three pieces."""
    rows = np.arange(len(evidence))
    columns = dict.fromkeys(["row", "feature_index", "along", "chromosome"], rows)
    columns |= {"neg_log10_p": evidence, "selected": evidence >= (threshold or np.inf)}
    columns["estimate"] = rows if estimate is None else estimate
    return summarise([take(columns, part) for part in np.array_split(rows, 3)], threshold)


NO_TABLE = plots.Best(series_of(np.ones(3)).with_indexes([]), [])


def vertices(path):
    """The points of path data, from 0 to 1 with y pointing up."""
    x, y = np.array(re.findall(r"(\d+) (\d+)", path), dtype=float).T / marks.UNITS
    return x, 1 - y


def test_the_page_opens_with_the_findings_and_ends_with_the_job(tmp_path):
    z = z_scores(500, [9, -8, 7])
    z[np.flatnonzero(np.abs(z) < 1)[:4]] = np.nan
    text = text_of(
        report_of(
            tmp_path, {"relapse": {"score": z}}, names=["TP53"], covariates=["age", "site"], warnings=["Few events."]
        )
    )
    in_order = [
        "5 of 500 features selected for relapse",
        "Each feature of data.zarr was screened with the score test, adjusted for age and site.",
        "a false discovery rate of 5% (Benjamini–Hochberg)",
        "Warning Few events.",
        "The event is “yes”. Levels: “no” in 540, “yes” in 360.",
        "selected 5 of 496 tested features. The best is TP53, with p = 2.3e−19.",
        "Manhattan plot",
        "QQ plot λ =",
        "Volcano plot",
        "below 0.05",
        "The best 100 features",
        "4 constant not tested",
        "Job features: path: - data.zarr",
        "Versions dask-score 0.1.0",
    ]
    positions = [text.index(phrase) for phrase in in_order]
    assert positions == sorted(positions)


def test_dots_stand_where_the_printed_axes_say(tmp_path):
    z = z_scores(300)
    z[[40, 250]] = -9, 6
    report = report_of(tmp_path, {"y": {"score": z}}, index=np.arange(300) * 2 + 7)
    for rank, row in enumerate([40, 250], start=1):
        evidence = -np.log10(2 * stats.norm.sf(abs(z[row])))
        for kind, x in {"manhattan": row * 2 + 7, "volcano": z[row] / 30, "qq": np.log10(301 / rank)}.items():
            assert read_off(report, kind, *dot_positions(report, kind)[rank]) == pytest.approx([x, evidence], rel=2e-3)
    threshold = re.search(r'class="threshold" d="([^"]+)"', report)[1]
    assert (1 - vertices(threshold)[1][0]) * labels.HEIGHT == pytest.approx(
        dot_positions(report, "manhattan")[2][1], abs=0.2
    )


def test_the_summary_agrees_with_a_full_sort():
    random = np.random.default_rng(1)
    p = random.uniform(size=100_000) ** 1.3
    p[:3] = 1
    p[random.choice(len(p), 500)] = np.nan
    evidence = -np.log10(p)
    evidence[[70, 50, 60]] = 3000 + 1e-9, 3000, 3000
    p[[50, 60, 70]] = 0
    series = series_of(evidence)
    order = np.argsort(-evidence, kind="stable")
    assert series.tested == np.count_nonzero(~np.isnan(p))
    np.testing.assert_array_equal(series.tail["row"], order[:TAIL])
    np.testing.assert_allclose(series.histogram, np.histogram(p, 20, (0, 1))[0], atol=1)

    plot = plots.qq(series, NO_TABLE)
    x, y = vertices(plot.layers["dots"])
    rank = (series.tested + 1) / 10 ** (x / plot.x.place(1))
    exact = plot.y.place(evidence[order[np.clip(np.rint(rank).astype(int), 1, series.tested) - 1]])
    assert np.abs(y - exact).max() * labels.HEIGHT < 0.5
    assert x.min() == 0


def test_the_band_holds_95_percent_of_the_smallest_p_value():
    plot = plots.qq(series_of(-np.log10(np.linspace(0.001, 1, 1000))), NO_TABLE)
    x, y = vertices(plot.layers["band"])
    smallest = 1 - np.array([0.025, 0.975]) ** (1 / 1000)
    assert y[x == x.max()] == pytest.approx(plot.y.place(-np.log10(smallest)), abs=1e-3)


def test_equal_p_values_keep_the_tail_bounded_and_in_order():
    evidence = np.full(50_000, 2.0)
    evidence[-1] = 5
    assert series_of(evidence).tail["row"].tolist() == [49_999, *range(TAIL - 1)]


def test_a_feature_of_the_table_is_found_beyond_the_tail():
    evidence = np.linspace(9, 0, 3 * TAIL)
    assert series_of(evidence).with_indexes([2999, 5, 1500])["neg_log10_p"].tolist() == list(evidence[[2999, 5, 1500]])


def test_thinning_keeps_a_lone_outlier_of_the_bulk():
    evidence = np.random.default_rng(2).exponential(0.43, 200_000)
    estimate = np.full(len(evidence), 0.1)
    evidence[123_457], estimate[123_457] = 0.5, -2
    series = series_of(evidence, estimate=estimate)
    plot = plots.volcano(series, NO_TABLE, plots.describe_estimates(series), "lrt")
    x, y = vertices(plot.layers["dots"])
    assert (x.min(), y[x.argmin()]) == pytest.approx((plot.x.place(-2), plot.y.place(0.5)), abs=0.005)


def test_selected_features_beyond_the_tail_are_coloured():
    evidence = np.random.default_rng(3).uniform(0, 20, 50_000)
    series = series_of(evidence, threshold=5)
    layers = plots.manhattan(series, NO_TABLE).layers
    assert vertices(layers["dots"])[1].max() == pytest.approx(series.scale.place(5), abs=0.015)
    assert vertices(layers["dots selected"])[1].max() == pytest.approx(series.scale.place(20), abs=0.005)


def test_the_comparison_marks_the_features_on_which_the_tests_differ(tmp_path):
    pieces = ([{"neg_log10_p": -np.log10(p)}] for p in ([0.01, 0.04, 0.8, np.nan], [0.02, 0.4, 0.8, 0.01]))
    plot = plots.comparison(*pieces, "score")
    assert np.concatenate(vertices(plot.layers["dots differing"])) == pytest.approx([0.4, 0.04])
    z = z_scores(200)
    text = text_of(report_of(tmp_path, {"y": {"score": z, "lrt": z * 1.01, "welch": z}}))
    assert text.count("Correlation of the p-values 0.9991 Same decision at 5% 99.85%") == 2
    assert "Task time of the Welch test 250 ms Task time of the likelihood-ratio test 7.5 s" in text


def test_a_run_with_nothing_selected_says_so(tmp_path):
    report = report_of(tmp_path, {"y": {"score": z_scores(400)}})
    assert "None of 400 features selected for y" in text_of(report)
    assert "selected" not in re.findall(r'class="(?:dots |key )?(\w+)"', report)
    assert 'class="threshold"' not in report


def test_a_run_with_nothing_tested_shows_the_statuses(tmp_path):
    z = np.full(7, np.nan)
    report = report_of(tmp_path, {"y": {"score": z, "lrt": z}, "other": {"score": z_scores(7), "lrt": z}})
    assert text_of(report).count("could test no feature") == 3
    assert "7 constant not tested: it has only one value" in text_of(report)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("z", [[0.0], [3.0, np.nan], [1e6, 0.0, 1.0], [np.inf, 2.0, 0.1]])
def test_extreme_runs_are_drawn_within_the_plots(tmp_path, z):
    report = report_of(tmp_path, {"y": {"score": np.array(z)}})
    dots = dot_positions(report, "manhattan")
    assert len(dots) == np.count_nonzero(~np.isnan(z))
    assert all(0 <= x <= 100 and 0 <= y <= labels.HEIGHT for x, y in dots.values())
    assert not re.search(r"\bnan\b", report)


def test_features_without_an_estimate_are_left_out_of_the_volcano(tmp_path):
    z = np.array([8.0, 5, 1])
    some = report_of(tmp_path / "some", {"y": {"lrt": z}}, estimate=np.array([np.nan, 2, 1]))
    assert set(dot_positions(some, "volcano")) == {2, 3}
    none = report_of(tmp_path / "none", {"y": {"lrt": z}}, estimate=np.full(3, np.nan))
    assert "Volcano plot" not in none
    assert "There is no volcano plot" in none


def test_nulls_in_the_table_read_as_nan(tmp_path):
    output = write_run(tmp_path, {"y": {"score": np.array([1.0, np.nan, 7, np.nan, 2])}})
    expected = write_report(output).read()
    file = tmp_path / "results.parquet" / "part-0.parquet"
    columns = pq.read_table(file).to_pydict()
    pq.write_table(pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()}), file)
    assert write_report(output).read() == expected


def test_names_are_escaped_everywhere(tmp_path):
    z = z_scores(50, [20, 19, 18, 17, 16, 15, 14])
    report = report_of(
        tmp_path,
        {name: {"score": z} for name in AWKWARD_NAMES[:3]},
        names=AWKWARD_NAMES,
        covariates=AWKWARD_NAMES,
        warnings=AWKWARD_NAMES,
        notes=AWKWARD_NAMES,
    )
    assert report.count("<script") == report.count("</script") == 1
    assert "<img" not in report
    assert "<b>" not in report
    assert r"line\nbreak\u202ereversed" in report
    assert all(name in text_of(report) for name in AWKWARD_NAMES[:5])


def test_a_million_features_fit_and_each_series_reads_its_own_row_groups(tmp_path):
    z = z_scores(1_000_000)
    z[999_000] = 50
    report = report_of(tmp_path, {"y": {"score": z, "lrt": z[::-1]}})
    assert len(report.encode()) < 400_000
    score, lrt = report.split('id="response-1-lrt"')
    assert dot_positions(score, "manhattan")[1][0] > 98
    assert dot_positions(lrt, "manhattan")[1][0] < 2


def test_the_page_is_bounded_when_every_feature_of_every_test_is_a_hit(tmp_path):
    random = np.random.default_rng(4)
    z = np.exp(random.uniform(1, 5, 25_000))
    tests = dict.fromkeys(wording.TESTS, z)
    names = [f"{rank}" + "名<" * 200 for rank in range(100)]
    report = report_of(tmp_path, dict.fromkeys("abc", tests), names=names, estimate=random.uniform(-1, 1, len(z)))
    assert len(report.encode()) < 3_000_000
    assert "The score test selected 25,000 of 25,000" in text_of(report)


def test_many_responses_get_an_overview_and_detail_for_the_strongest(tmp_path):
    responses = {f"y{i}": {"score": np.array([0.1, 1 + (i * 7 % 1010) / 100])} for i in range(1010)}
    report = report_of(tmp_path, responses, warnings=[f"Warning {i}." for i in range(1010)])
    strongest = sorted(responses, key=lambda name: -responses[name]["score"][1])
    assert re.findall(r"<h2><bdi>(\w+)", report) == strongest[: page.MOST_DETAILED]
    assert re.findall(r'<td class="name"><bdi>(?:<a [^>]+>)?(y\d+)', report) == strongest[:1000]
    assert "the strongest 1,000 of 1,010 responses" in text_of(report)
    assert "The other 910 are in run.json" in text_of(report)
    assert len(report.encode()) < 1_000_000


def test_a_remote_folder_gets_the_same_report(tmp_path):
    responses = {"y": {"score": z_scores(100, [6])}}
    assert report_of(f"memory://{uuid.uuid4().hex}", responses) == report_of(tmp_path, responses)


def test_results_of_another_run_are_refused_and_the_old_report_stays(tmp_path):
    output = write_run(tmp_path, {"y": {"score": z_scores(100)}})
    before = write_report(output).read()
    run = json.loads((tmp_path / "run.json").read_text())
    run["input"]["features"] = 99
    (tmp_path / "run.json").write_text(json.dumps(run))
    with pytest.raises(InputError, match=r"has 100 rows, but run\.json describes 99"):
        write_report(output)
    assert (tmp_path / "report.html").read_bytes() == before


def test_no_slow_library_is_imported(tmp_path):
    write_run(tmp_path, {"y": {"score": z_scores(100)}})
    program = (
        "import sys; from dask_score.report import write_report; from dask_score.storage import Location;"
        "write_report(Location(sys.argv[1])); print({'pandas', 'scipy.stats', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True).strip() == "set()"


@pytest.mark.parametrize("largest", [1.6, 9, 60, 61, 300, 5000, 1e9])
def test_significance_ticks_are_a_line_apart(largest):
    scale = scales.significance(largest)
    places = [place for place, _ in scale.ticks]
    assert len(places) >= 3
    assert np.diff(places).min() * labels.HEIGHT > 13
    assert 0.8 < scale.place(largest) < 1


@pytest.mark.parametrize("largest", [3e-9, 0.0007, 0.02, 1, 45, 8e4, 1e40])
@pytest.mark.parametrize("spread", [3, 250, 1e5, 1e30])
def test_effect_ticks_fit_a_phone(largest, spread):
    scale = scales.effect("Slope", largest, largest / spread)
    places, texts = zip(*scale.ticks, strict=True)
    half_widths = np.array([len(text) * 3.5 for text in texts])
    assert len(set(texts)) == len(texts) >= 3
    assert np.all(np.diff(places) * 220 > half_widths[1:] + half_widths[:-1])
    assert 0.9 < scale.place(largest) < 1


@pytest.mark.parametrize(
    ("neg_log10_p", "text"),
    [(0, "1"), (1.30103, "0.05"), (4, "1.0e−4"), (7.30103, "5.0e−8"), (5.00001, "1.0e−5"), (2500.5, "3.2e−2501")],
)
def test_p_values_are_written_from_their_logarithm(neg_log10_p, text):
    assert wording.p_value(neg_log10_p) == text


@pytest.mark.parametrize(
    ("selection", "phrase"),
    [
        (("holm", 0.01, None), "a family-wise error rate of 1% (Holm)."),
        (("none", 5e-8, 20), "a level of 5e−8, with no adjustment for multiple testing, up to the best 20."),
        (("bh", None, 1500), "the best 1,500 by p-value, significant or not."),
    ],
)
def test_the_selection_rule_is_put_in_words(selection, phrase):
    assert wording.selection_rule(dict(zip(["adjust", "alpha", "top_k"], selection, strict=True))).endswith(phrase)
