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


def write_run(folder, responses, *, names=None, index=None, estimate=None, **changes):
    """Write run.json and results.parquet. `responses` maps names to tests to z-scores; `names` name the best."""
    output = Location(str(folder))
    described = {}
    with (output / "results.parquet" / "part-0.parquet").writing() as file:
        writer = None
        for response, tests in responses.items():
            described[response] = facts = _response()
            for test, z in tests.items():
                columns = {
                    "feature_index": np.arange(len(z)) if index is None else index,
                    "estimate": z / 30 if estimate is None else estimate,
                    "neg_log10_p": np.abs((log_ndtr(-np.abs(z)) + np.log(2)) / np.log(10)),
                }
                table = pa.table(columns)
                writer = writer or pq.ParquetWriter(file, table.schema, use_dictionary=False)
                writer.write_table(table, row_group_size=ROW_GROUP)
                facts["tests"][test] = _test(z, columns, names or [])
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


def _test(z, columns, names):
    evidence = columns["neg_log10_p"]
    tested = int(np.count_nonzero(~np.isnan(evidence)))
    order = np.argsort(-evidence, kind="stable")[:tested]
    adjusted = np.minimum.accumulate((10 ** -evidence[order] * tested / np.arange(1, tested + 1))[::-1])[::-1]
    selected = int(np.count_nonzero(adjusted <= 0.05))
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
