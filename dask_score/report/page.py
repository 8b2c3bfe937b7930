"""Assemble the page: what was found, an overview of the responses, and detail for as many as fit."""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import yaml
from markupsafe import Markup

from dask_score.report import labels, marks, plots, wording
from dask_score.report.results import Results
from dask_score.report.series import TAIL, summarise
from dask_score.storage import Location, redact

MOST_DETAILED = 12  # responses
DETAIL_BYTES = 1_600_000
MOST_IN_OVERVIEW = 1000
_JOB_CHARACTERS = 30_000
_TEMPLATES = Path(__file__).parent / "templates"


@dataclass(frozen=True)
class Response:
    name: str
    anchor: str
    facts: Mapping[str, Any]  # its entry in run.json

    @property
    def first_test(self) -> Mapping[str, Any]:
        return next(iter(self.facts["tests"].values()))

    @property
    def strength(self) -> float:
        """The −log₁₀ p of the best feature under the job's first test."""
        return max((row["neg_log10_p"] or 0 for row in self.first_test["best"]), default=-1)

    @property
    def has_selection(self) -> bool:
        return any(test["selected"] for test in self.facts["tests"].values())


def write_report(output: Location) -> Location:
    """Write report.html into a finished run's folder, from its run.json and results.parquet."""
    run = json.loads((output / "run.json").read())
    templates = _templates()
    responses = [Response(name, f"response-{i}", facts) for i, (name, facts) in enumerate(run["responses"].items(), 1)]
    strongest = sorted(responses, key=lambda response: -response.strength)
    sections = _sections(output, run, strongest, templates.get_template("response.html"))
    script = (_TEMPLATES / "report.js").read_text(encoding="utf-8")
    page = templates.get_template("report.html").render(
        run=run,
        responses=responses,
        listed=responses if len(sections) == len(responses) else strongest[:MOST_IN_OVERVIEW],
        sections=sections,
        rule=wording.selection_rule(run["selection"]),
        job=_job_text(run["job"]),
        style=Markup((_TEMPLATES / "report.css").read_text(encoding="utf-8")),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    report = output / "report.html"
    report.write(page.encode(errors="replace"))
    return report


def _sections(
    output: Location, run: Mapping[str, Any], strongest: list[Response], template: jinja2.Template
) -> dict[str, Markup]:
    """The detail of the strongest responses, by name, until the page is full."""
    table = output / "results.parquet" / "part-0.parquet"
    sections: dict[str, Markup] = {}
    size = 0
    with table.open() as file:
        results = Results(table, file, run)
        for response in strongest[:MOST_DETAILED]:
            section = template.render(response=response, **_draw(response, results))
            size += len(section.encode(errors="replace"))
            if sections and size > DETAIL_BYTES:
                break
            sections[response.name] = Markup(section)
    return sections


def _draw(response: Response, results: Results) -> dict[str, Any]:
    """The plots of each test, and of each comparison. One test is in memory at a time, beside the LRT's p-values."""
    tests = response.facts["tests"]
    drawn, comparisons = {}, {}
    lrt_p_value = None
    for name in sorted(tests, key=lambda name: name != "lrt"):
        series = summarise(results.column(response.name, name, "neg_log10_p"), tests[name])
        if not series.tested:
            continue
        best = [{**row, "feature": wording.printable(row["feature"])} for row in tests[name]["best"]]
        drawn[name] = {
            "manhattan": plots.manhattan(series, best, results.feature_index),
            "qq": plots.qq(series, best),
            "volcano": plots.volcano(series, best, results.column(response.name, name, "estimate"), name),
            "histogram": plots.histogram(series),
        }
        if name == "lrt":
            lrt_p_value = series.p_value
        elif lrt_p_value is not None and name in response.facts["comparison"]:
            comparisons[name] = plots.comparison(series.p_value, lrt_p_value, name)
    return {"drawn": drawn, "comparisons": comparisons}


def _job_text(job: Mapping[str, Any]) -> str:
    text = redact(yaml.safe_dump(_without_blanks(job), sort_keys=False, allow_unicode=True, width=120))
    if len(text) <= _JOB_CHARACTERS:
        return text
    start, end = text[: _JOB_CHARACTERS - 2000].rpartition("\n")[0], text[-2000:].partition("\n")[2]
    return f"{start}\n# … run.json has the whole job …\n{end}"


def _without_blanks(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    settings = {key: _without_blanks(item) for key, item in value.items()}
    return {key: item for key, item in settings.items() if item not in (None, [], {})}


def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(
        adjusted_p_value=wording.adjusted_p_value,
        byte_size=wording.byte_size,
        counted=wording.count,
        duration=wording.duration,
        file_name=wording.file_name,
        fixed=wording.fixed,
        moment=wording.moment,
        number=wording.number,
        p_value=wording.p_value,
        percent=wording.percent,
        printable=wording.printable,
    )
    templates.globals.update(
        ESTIMATES=wording.ESTIMATES,
        HEIGHT=labels.HEIGHT,
        STATUSES=wording.STATUSES,
        TAIL=TAIL,
        TESTS=wording.TESTS,
        UNITS=marks.UNITS,
    )
    return templates
