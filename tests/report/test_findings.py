"""Places on the genome, fitted effects and stepwise models, in the report and the closing summary."""

import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from oracle import screen
from report_outputs import dot_positions, figure, genome_scan, report_of, searched, text_of, write_run, z_scores
from scipy import stats

from dask_score.cli.summary import closing_summary
from dask_score.output.effects import Effect
from dask_score.report import labels, marks, scales, write_report
from dask_score.report.genome import Loci, lay_out
from dask_score.storage import Location


def summary_of(folder):
    return " ".join(" ".join(closing_summary(json.loads((folder / "run.json").read_text()))).split())


def wide(report, group):
    return re.search(rf'<g class="{group} wide">(.*?)</g>', report, re.DOTALL)[1]


def test_the_manhattan_plot_goes_by_chromosome_and_labels_each_peak_once(tmp_path):
    z, annotations, peaks = genome_scan()
    report = report_of(tmp_path, {"y": {"score": z}}, annotations=annotations, choose=lambda z: abs(z) > 5)
    assert re.findall(r">(x\d+)</text>", wide(report, "labels")) == [f"x{row}" for row in peaks]
    ticks = {name: float(x) for x, name in re.findall(r'x="([\d.]+)%"[^>]*>(\w+)<', wide(report, "sections"))}
    assert list(ticks)[:12] == list(map(str, range(1, 13))) and list(ticks)[-1] == "X"
    assert ticks["5"] < dot_positions(report, "manhattan")[1][0] < ticks["6"]
    assert f"x{peaks[0]} 7.3e−51" in text_of(report) and " 6 31500000 " in text_of(report)
    assert f"x{peaks[0]} 6:31500000" in summary_of(tmp_path)


def test_chromosomes_are_ordered_and_features_without_a_place_go_last():
    names = ["MT", "chr10", "scaffold_2", "chrX", "2", "chr2"]
    pieces = [
        Loci(0, names, np.array([0, 1, 2, 3, 4]), np.array([5.0, 9, 1, 1, 70])),
        Loci(5, names[::-1], np.array([0, -1, 4]), np.array([30, 4, np.nan])),
    ]
    genome = lay_out(pieces)
    along = np.concatenate([genome.locate(piece).along for piece in pieces])
    assert np.argsort(along).tolist() == [5, 4, 1, 3, 0, 2, 6, 7]
    assert (genome.scale.place(along) < 1).all() and (along > 0).all()
    assert lay_out([Loci(0, names, np.array([-1, 0]), np.array([1.0, np.nan]))]) is None
    assert lay_out([Loci(0, names, np.array([4, 5]), np.array([1.0, 9]))]).scale.title == "Position on chromosome 2"


@pytest.mark.parametrize(("adjust", "alpha"), [("none", 5e-8), ("bonferroni", 2e-5)])
def test_a_fixed_threshold_is_drawn_when_nothing_passes(tmp_path, adjust, alpha):
    selection = {"adjust": adjust, "alpha": alpha, "top_k": None}
    report = report_of(tmp_path, {"y": {"score": z_scores(400)}}, selection=selection)
    assert "threshold, p = 5.0e−8 No feature is selected." in text_of(report)
    down = int(re.search(r'class="threshold" d="M0 (\d+)', report)[1]) / marks.UNITS * labels.HEIGHT
    ticks = np.array(re.findall(r'"y-tick" x="-7" y="([\d.]+)"[^>]*>([^<]+)', figure(report, "manhattan")), float)
    assert np.polyval(np.polyfit(*ticks.T, 1), down) == pytest.approx(7.30, abs=0.01)


def test_with_a_direction_stronger_features_may_stay_grey(tmp_path):
    z = np.array([-9.0, 0.1, 6, -7, 5])
    selection = {"adjust": "bh", "alpha": 0.05, "top_k": None, "direction": "positive"}
    report = report_of(tmp_path, {"y": {"score": z}}, choose=lambda z: z > 4, selection=selection)
    assert "Only features with a positive estimate" in text_of(report) and "The best is x2," in text_of(report)
    assert re.findall(r">(x\d+)</text>", wide(report, "labels")) == ["x2", "x4"]
    orange = re.search(r'class="dots selected" d="([^"]+)"', figure(report, "volcano"))[1]
    assert [int(x) > marks.UNITS / 2 for x in re.findall(r"M(\d+)", orange)] == [True, True]


def test_a_feature_of_the_wrong_sign_is_not_called_the_nearest_to_selection(tmp_path):
    selection = {"adjust": "bh", "alpha": 0.05, "top_k": None, "direction": "positive"}
    report = report_of(tmp_path, {"y": {"score": np.array([-9.0, 0.1])}}, choose=lambda z: z > 4, selection=selection)
    assert "The strongest of either sign is x0," in text_of(report)


def test_the_responses_that_are_drawn_list_all_their_best_features(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 50))
    responses = {f"down {j}": rng.normal(size=300) - 3 * X[:, j] + X[:, 20 + j] for j in range(20)}
    responses["up"] = rng.normal(size=300) + X[:, 45]
    screen(X, responses, "gaussian", direction="positive", output=tmp_path / "out")
    assert len(json.loads((tmp_path / "out/run.json").read_text())["responses"]["up"]["tests"]["score"]["best"]) == 50


def test_only_fitted_slopes_are_shown_as_ratios(tmp_path):
    z, facts = np.array([9.0, 0.3]), {"ratio": "odds ratio"}
    one_step = report_of(tmp_path, {"y": {"score": z}}, facts=facts)
    assert "odds ratio" not in one_step.lower() + summary_of(tmp_path)

    both = report_of(tmp_path, {"y": {"score": z, "lrt": 2 * z}}, facts=facts)
    low, high = np.exp(stats.norm.interval(0.95, 0.6, 1 / 30))
    assert text_of(both).count(f"an odds ratio of {np.exp(0.6):.2f} ({low:.2f} to {high:.2f})") == 2
    assert f"{np.exp(0.3):.2f} (" not in both and "estimate" not in summary_of(tmp_path)

    output = write_run(tmp_path, {"y": {"score": z}}, facts=facts)
    run = json.loads((tmp_path / "run.json").read_text())
    details = {"mean_event": 1.5, "mean_other": 0.25, "nonzero_event": 0.75, "nonzero_other": 0.125}
    run["responses"]["y"]["tests"]["score"]["best"][0] |= {"fitted_estimate": 1.0, "fitted_std_error": 0.5, **details}
    (tmp_path / "run.json").write_text(json.dumps(run))
    assert "2.72 (1.02 to 7.24) 1.5 0.25 75% 12.5% 0.3" in text_of(write_report(output).read().decode())
    assert "odds ratio (95% CI) estimate p adjusted selected x0 2.72 (1.02 to 7.24) 0.3" in summary_of(tmp_path)


@pytest.mark.parametrize(
    ("effect", "text"),
    [
        (Effect(2e-5, 5e-6, is_ratio=True), "1.00002 (1.00001 to 1.00003)"),
        (Effect(900, 460, is_ratio=True), "inf (0.205 to inf)"),
        (Effect(-1234.5, 100, is_ratio=False), "-1234 (-1430 to -1039)"),
    ],
)
def test_an_effect_keeps_the_digits_that_tell_its_ends_apart(effect, text):
    assert str(effect) == text


def test_the_design_of_the_samples_is_told(tmp_path):
    facts = {"family": "cox", "event": None, "levels": None, "status": "died", "events": 300, "censored": 600}
    facts |= {"variance": "robust", "groups": 20, "weights": "w", "offset": None}
    facts["null_model"] = {"coefficients": {}, "shape": {"low|high": 0.5, "high|top": 2.0}, "dispersion": None}
    report = report_of(tmp_path, {"y": {"score": z_scores(9)}}, facts=facts, skipped_responses={"z": "it is constant"})
    assert (
        "Cox response in 900 samples. It has 300 events and 600 censored samples. The status is died. The weights are "
        "w. The variance is robust, and allows for correlation within 20 groups of samples."
    ) in text_of(report)
    assert "Skipped response z: it is constant" in text_of(report) and "high|top 2" in text_of(report)
    assert "300 events, 600 censored, robust variance over 20 groups)" in summary_of(tmp_path)


def test_a_stepwise_model_is_drawn_with_its_steps_and_the_caution(tmp_path):
    report = report_of(tmp_path, {"y": {"score": z_scores(9)}}, facts={"ratio": "rate ratio", "stepwise": searched()})
    text, summary = text_of(report), summary_of(tmp_path)
    assert "1 age 1.49 (1.35 to 1.65) 6.3e−15" in text and "2 region – 1.0e−9" in text and "<b>" not in report
    assert "tenure9 (1.0e−12) and 2 more" in text and "remove proxy 0.398" in text
    assert "3 features in the model at p ≤ 0.0001" in summary and "age 1.49 (1.35 to 1.65) 1 6.3e-15" in summary
    assert "p-values are too small" in text and "p-values are too small" in summary
    forest = report[report.index('class="forest"') : report.index('class="steps"')]
    ticks = np.array(re.findall(r'x="([\d.]+)%" y="15">([\d.]+)', forest), float)
    ends = np.array(re.findall(r'"whisker" x1="([\d.]+)%" x2="([\d.]+)%"', forest), float)
    read_off = np.polyval(np.polyfit(ticks[:, 0], np.log(ticks[:, 1]), 1), ends)
    np.testing.assert_allclose(read_off, [[0.302, 0.498], [-1.292, -0.508]], atol=2e-3)

    nothing = {"stepwise": searched() | {"model": [], "steps": []}}
    assert "kept no feature" in report_of(tmp_path, {"y": {"score": z_scores(9)}}, facts=nothing)
    assert "0 features in the model" in summary_of(tmp_path)


@pytest.mark.parametrize(("low", "high"), [(-1e-6, 3e-5), (-0.3, 0.2), (-1.4, 0.6), (-0.5, 12), (-900, 2000)])
def test_ratio_ticks_are_few_and_include_one(low, high):
    places, names = zip(*scales.ratios(low, high).ticks, strict=True)
    assert "1" in names and len(set(names)) == len(names) <= 7 and 0 <= min(places) <= max(places) <= 1


def test_an_output_of_the_first_release_rebuilds_its_report(tmp_path):
    zipfile.ZipFile(Path(__file__).parents[1] / "stored/output-format-1.zip").extractall(tmp_path)
    (record,) = tmp_path.rglob("run.json")
    text = text_of(write_report(Location(str(record.parent))).read().decode())
    assert "Position of the feature in the input" in text and "variance is" not in text
    assert "features selected" in summary_of(record.parent)
