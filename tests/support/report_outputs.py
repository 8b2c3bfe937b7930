"""Finished runs with chosen p-values, for sizes that real runs would be slow to reach, and readers of reports."""

import html
import json
import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import log_ndtr

from dask_score.report import write_report
from dask_score.storage import Location

ROW_GROUP = 262_144
AWKWARD_NAMES = [
    "</script><script>document.title='changed'</script>",
    '"><img src=x onerror="document.title=1">',
    "</text></svg><b>&amp; {{ 7 * 7 }}",
    "遺伝子発現量の非常に長い名前その一",
    "مستوى السكر في الدم",
    "a_very_long_name_" * 30 + "end",
    "line\nbreak\u202ereversed",
]


def z_scores(features, planted=(), seed=0):
    """Null z-scores, with the planted ones at random places."""
    random = np.random.default_rng(seed)
    z = random.normal(size=features)
    z[random.choice(features, len(planted), replace=False)] = planted
    return z


def write_run(
    folder, responses, *, names=None, index=None, estimate=None, annotations=None, choose=None, facts=(), **changes
):
    """Write run.json and results.parquet. `responses` maps names to tests to z-scores; `names` name the best.

    `choose` marks the selected z-scores, in place of Benjamini and Hochberg. `facts` are added to each response.
    """
    output = Location(str(folder))
    described, more_facts = {}, dict(facts)
    with (output / "results.parquet" / "part-0.parquet").writing() as file:
        writer = None
        for response, tests in responses.items():
            described[response] = facts = _response() | more_facts
            for test, z in tests.items():
                columns = {
                    "feature_index": np.arange(len(z)) if index is None else index,
                    "estimate": z / 30 if estimate is None else estimate,
                    "neg_log10_p": np.abs((log_ndtr(-np.abs(z)) + np.log(2)) / np.log(10)),
                }
                facts["tests"][test] = _test(z, columns, names or [], annotations or {}, choose)
                table = pa.table(columns | ({"status": ["ok"] * len(z), **annotations} if annotations else {}))
                writer = writer or pq.ParquetWriter(file, table.schema, use_dictionary=False)
                writer.write_table(table, row_group_size=ROW_GROUP)
                if "lrt" in tests and test != "lrt":
                    facts["comparison"][test] = {
                        "correlation": 0.99912, "agreement": 0.9985, "rejection_rate": 0.051,
                        "lrt_rejection_rate": 0.052, "seconds": 0.25, "lrt_seconds": 7.5,
                    }  # fmt: skip
        writer.close()
    run = {
        "format_version": 1,
        "job": {"features": {"path": ["data.zarr"], "array": None}, "responses": dict.fromkeys(responses, "binomial")},
        "input": {
            "fingerprint": "f" * 32,
            "description": "data.zarr",
            "samples": 900,
            "features": len(z),
            "bytes": 7e6,
        },
        "covariates": [],
        "selection": {"adjust": "bh", "alpha": 0.05, "top_k": None},
        "responses": described,
        "notes": [],
        "warnings": [],
        "parts": {"reused": 0, "computed": 1},
        "versions": {"dask-score": "0.1.0", "numpy": np.__version__},
        "timings": {"scan": 1.5, "total": 2.5},
        "finished": "2025-03-04T05:06:07+00:00",
        **changes,
    }
    (output / "run.json").write(json.dumps(run).encode())
    return output


def report_of(folder, responses, **options):
    return write_report(write_run(folder, responses, **options)).read().decode()


def text_of(report):
    body = re.sub(r"<(style|script)>.*?</\1>", "", report, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"</?(bdi|strong|span|code)[^>]*>|(<[^>]+>)", _gap, body)).split())


def _gap(tag):
    return " " if tag[2] else ""


def figure(report, kind):
    return re.search(rf'<figure class="{kind}">.*?</figure>', report, re.DOTALL)[0]


def dot_positions(report, kind):
    found = re.findall(r'cx="([\d.]+)%" cy="([\d.]+)" r="3" data-rank="(\d+)"', figure(report, kind))
    return {int(rank): (float(x), float(y)) for x, y, rank in found}


def read_off(report, kind, x, y):
    """What a reader finds on the axes of a plot with linear scales, from its printed ticks."""
    values = []
    for pattern, position in (
        (r'"x-tick" x="([\d.]+)%"[^>]*>([^<]+)', x),
        (r'"y-tick" x="-7" y="([\d.]+)"[^>]*>([^<]+)', y),
    ):
        ticks = np.array(re.findall(pattern, figure(report, kind).replace("−", "-")), dtype=float)
        values.append(np.polyval(np.polyfit(ticks[:, 0], ticks[:, 1], 1), position))
    return values


def _response():
    model = {"coefficients": {"intercept": -0.4}, "shape": {}, "dispersion": 1.0}
    levels = {"no": 540, "yes": 360}
    return {
        "family": "binomial", "n": 900, "event": "yes", "levels": levels,
        "null_model": model, "tests": {}, "comparison": {},
    }  # fmt: skip


def _test(z, columns, names, annotations, choose):
    evidence = columns["neg_log10_p"]
    tested = int(np.count_nonzero(~np.isnan(evidence)))
    order = np.argsort(-evidence, kind="stable")[:tested]
    adjusted = np.minimum.accumulate((10 ** -evidence[order] * tested / np.arange(1, tested + 1))[::-1])[::-1]
    chosen = columns["selected"] = np.isin(np.arange(len(z)), order[adjusted <= 0.05]) if choose is None else choose(z)
    selected = int(np.count_nonzero(chosen))
    selected_first = np.argsort(~chosen[order], kind="stable")
    order, adjusted = order[selected_first], adjusted[selected_first]
    if annotations:
        columns["feature"] = [f"x{index}" for index in columns["feature_index"]]
    best = [
        {
            "feature": names[rank] if rank < len(names) else f"x{columns['feature_index'][row]}",
            "feature_index": int(columns["feature_index"][row]),
            "n": 900,
            "statistic": z[row] ** 2,
            "estimate": None if np.isnan(columns["estimate"][row]) else columns["estimate"][row],
            "std_error": 1 / 30,
            "p_value": 10 ** -evidence[row],
            "neg_log10_p": evidence[row],
            "p_adjusted": adjusted[rank],
            "selected": rank < selected,
            "status": "ok",
            **{name: values[row] for name, values in annotations.items()},
        }
        for rank, row in enumerate(order[:100])
    ]
    return {
        "status_counts": {"ok": tested, "constant": len(z) - tested},
        "tested": tested,
        "selected": selected,
        "threshold": evidence[order[selected - 1]] if selected else None,
        "inflation": np.nanmedian(z**2) / 0.4549 if tested else None,
        "rejection_rate": np.mean(evidence[order] > -np.log10(0.05)) if tested else None,
        "best": best,
    }


def genome_scan(features=6000):
    """Z-scores and annotations in the order X, 22, 21, ..., with a wide peak on 6 and narrow ones on 2 and X."""
    random = np.random.default_rng(5)
    names = np.array([*map(str, range(1, 23)), "X"])
    lengths = np.append(np.linspace(250e6, 50e6, 22), 155e6)
    number = np.sort(random.choice(23, features, p=lengths / lengths.sum()))[::-1]
    position = (random.random(features) * lengths[number]).astype(int)
    z = random.normal(size=features).clip(-4, 4)
    peaks = []
    for chromosome, count, height in [(5, 150, 15), (1, 6, -8), (22, 4, 7)]:
        rows = np.flatnonzero(number == chromosome)[:count]
        position[rows] = 30e6 + 2e4 * np.arange(count)
        z[rows] = height * (1 - 0.1 * np.abs(np.arange(count) - count // 2) / count)
        peaks.append(int(rows[count // 2]))
    return z, {"chromosome": names[number].tolist(), "position": position.tolist()}, peaks


def searched():
    """What run.json holds of a stepwise search."""
    terms = [("age", 0.4, 0.05, 1, 14.2), ("region", None, None, 7, 9.0), ("<b>bonus", -0.9, 0.2, 1, 5.2)]
    model = [
        {
            "response": "y", "rank": rank, "feature": name, "feature_index": rank, "statistic": 4.6 * evidence,
            "df": df, "neg_log10_p": evidence, "estimate": estimate, "std_error": error,
        }
        for rank, (name, estimate, error, df, evidence) in enumerate(terms, start=1)
    ]  # fmt: skip
    moves = [("add", "proxy", 80.0), ("add", "age", 16.0), ("add", "region", 8.1), ("add", "<b>bonus", 5.3)]
    steps = [
        {
            "run": 1, "action": action, "feature": name, "feature_index": 0, "neg_log10_p": evidence,
            "candidates": 500, "remaining": 9, "stand_in_count": 0, "stand_ins": [],
        }
        for action, name, evidence in [*moves, ("remove", "proxy", 0.4)]
    ]  # fmt: skip
    steps[1] |= {"stand_in_count": 12, "stand_ins": [{"feature": f"tenure{i}", "neg_log10_p": 12.0} for i in range(10)]}
    return {"alpha": 1e-4, "runs": 2, "max_features": 100, "model": model, "steps": steps}
