"""From the finished strips to results.parquet and selected.csv, a piece at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from dask_score.output.folder import RESULTS, RESULTS_FILE, SELECTED
from dask_score.output.parts import Parts
from dask_score.output.table import SCHEMA, result_rows
from dask_score.sources.base import FeatureSource
from dask_score.stats import selection
from dask_score.stats.outcome import STATUS_NAMES, Outcome, Status
from dask_score.stats.study import Series
from dask_score.storage import Location

_PIECE_ROWS = 2**18
_BATCH_ROWS = 2**20  # several series are read from the parts together while they have no more rows than this
# run.json lists the best features: many for the responses that the report may show in detail, and a few for the rest.
_BEST, _FEW_BEST, _STRONGEST_RESPONSES = 100, 5, 20
_WORTH_NAMING = (Status.NON_FINITE, Status.NOT_CONVERGED)
_TEXT = ["response", "test", "status"]


@dataclass(frozen=True)
class Results:
    series: Sequence[Series]
    features: FeatureSource
    parts: Parts
    strips: Sequence[str]
    rule: selection.Rule

    def write(self, folder: Location) -> dict[str, dict[str, Any]]:
        """Write both files. Returns, for each response, a summary of each test and its comparison with the LRT."""
        summaries: dict[str, dict[str, Any]] = {}
        chosen: list[pa.Table] = []
        with (
            (folder / RESULTS / RESULTS_FILE).writing() as file,
            pq.ParquetWriter(
                file, SCHEMA, use_dictionary=[*_TEXT, "n", "df"], write_statistics=[*_TEXT, "neg_log10_p"]
            ) as writer,
        ):
            for response, group in itertools.groupby(self._read(), lambda found: found[0].response):
                tests, strengths = {}, {}
                for series, strength, outcomes in group:
                    tests[series.test] = self._write_series(series, strength, outcomes, writer, chosen)
                    strengths[series.test] = strength
                others = [test for test in tests if test != "lrt"] if "lrt" in tests else []
                comparison = {test: selection.compare(strengths[test], strengths["lrt"]) for test in others}
                summaries[response] = {"tests": tests, "comparison": comparison}
        _write_selected(pa.concat_tables(chosen), folder / SELECTED)
        _list_best(summaries.values())
        return summaries

    def _read(self) -> Iterator[tuple[Series, np.ndarray, Iterable[Outcome]]]:
        """Each series with all its −log₁₀ p, which selection needs at once, and its outcomes in pieces."""

        def pick(*paths: tuple[str | int, ...]) -> Iterator[list[Any]]:
            within = [("value", "outcomes", *path) for path in paths]
            return (self.parts.pick(strip, within) for strip in self.strips)

        size = _BATCH_ROWS // self.features.shape[1]
        for first in range(0, len(self.series), max(size, 1)):
            if not size:
                strength = np.concatenate([found for (found,) in pick((first, "neg_log10_p"))])
                yield self.series[first], strength, _gathered(found for (found,) in pick((first,)))
                continue
            batch = range(first, min(first + size, len(self.series)))
            for position, pieces in zip(
                batch, zip(*pick(*((position,) for position in batch)), strict=True), strict=True
            ):
                yield self.series[position], np.concatenate([piece.neg_log10_p for piece in pieces]), _gathered(pieces)

    def _write_series(
        self,
        series: Series,
        strength: np.ndarray,
        outcomes: Iterable[Outcome],
        writer: pq.ParquetWriter,
        chosen: list[pa.Table],
    ) -> dict[str, Any]:
        p_adjusted, selected = selection.select(strength, self.rule, series.model.count)
        best, best_rows = selection.best(strength, _BEST), []
        statuses, first = np.zeros(len(STATUS_NAMES), dtype=int), 0
        examples: dict[str, list[str]] = {}
        for outcome in outcomes:
            table = result_rows(series, self.features, first, outcome, p_adjusted, selected)
            writer.write_table(table, _PIECE_ROWS)
            chosen.append(table.filter(table["selected"]))
            best_rows.append(table.take(best[(best >= first) & (best < first + len(table))] - first))
            for status in filter(outcome.status.__contains__, _WORTH_NAMING):
                names = table["feature"].take(np.flatnonzero(outcome.status == status)[:3]).to_pylist()
                examples[STATUS_NAMES[status]] = (examples.get(STATUS_NAMES[status], []) + names)[:3]
            statuses += np.bincount(outcome.status, minlength=len(statuses))
            first += len(table)
        return {
            "status_counts": {name: int(count) for name, count in zip(STATUS_NAMES, statuses, strict=True) if count},
            "examples": {status: names for status, names in examples.items() if names},
            "tested": int(np.count_nonzero(~np.isnan(strength))),
            "selected": int(np.count_nonzero(selected)),
            "threshold": float(strength[selected].min()) if selected.any() else None,
            "inflation": selection.inflation(strength),
            "rejection_rate": selection.rejection_rate(strength),
            "best": pa.concat_tables(best_rows),
        }


def _gathered(outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
    """Strips joined into pieces that make good row groups."""
    waiting, rows = list[Outcome](), 0
    for outcome in outcomes:
        if waiting and rows + len(outcome.n) > _PIECE_ROWS:
            yield Outcome.join(waiting)
            waiting, rows = [], 0
        waiting.append(outcome)
        rows += len(outcome.n)
    yield Outcome.join(waiting)


def _ranking(table: pa.Table) -> np.ndarray:
    return np.argsort(-table["neg_log10_p"].to_numpy(), kind="stable")


def _list_best(summaries: Iterable[dict[str, Any]]) -> None:
    def strength(summary: dict[str, Any]) -> float:
        return next(iter(summary["tests"].values()))["best"]["neg_log10_p"].to_numpy().max(initial=-1)

    for rank, summary in enumerate(sorted(summaries, key=strength, reverse=True)):
        for test in summary["tests"].values():
            rows = test["best"].take(_ranking(test["best"])[: _BEST if rank < _STRONGEST_RESPONSES else _FEW_BEST])
            test["best"] = rows.drop_columns(["response", "test", "df", "df_resid"]).to_pylist()


def _write_selected(table: pa.Table, location: Location) -> None:
    order = _ranking(table)
    with location.writing() as file, pyarrow.csv.CSVWriter(file, SCHEMA) as writer:
        for first in range(0, len(order), _PIECE_ROWS):
            piece = table.take(order[first : first + _PIECE_ROWS])
            writer.write_table(pa.table(list(map(_for_spreadsheets, piece.columns)), schema=SCHEMA))


def _for_spreadsheets(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """An apostrophe before text that would be run as a formula, and an empty cell for NaN."""
    if pa.types.is_string(column.type):
        return pc.replace_substring_regex(column, r"^(\s*[=+\-@]|[\t\r])", r"'\1")
    return pc.if_else(pc.is_nan(column), None, column) if pa.types.is_floating(column.type) else column
