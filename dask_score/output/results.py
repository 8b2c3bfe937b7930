"""From the finished strips to results.parquet and selected.csv, a piece at a time."""

from __future__ import annotations

import itertools
import os
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from dask_score.output.folder import RESULTS, RESULTS_FILE, SELECTED
from dask_score.output.regrouping import BySeries
from dask_score.output.table import RowMaker
from dask_score.stats import selection
from dask_score.stats.methods.details import Details
from dask_score.stats.outcome import STATUS_NAMES, Outcome, Status
from dask_score.stats.study import Series
from dask_score.storage import Location

_PIECE_ROWS = 2**18
_SPOOLED_BYTES = 2**25  # up to this size, the scratch file stays in memory
# run.json lists the best features: many for the responses that the report may show in detail, and a few for the rest.
_BEST = 100
_FEW_BEST = 5
_STRONGEST_RESPONSES = 20
_WORTH_NAMING = (Status.NON_FINITE, Status.NOT_CONVERGED, Status.TOO_MANY_LEVELS)
_EXAMPLES = 3
_TEXT = ["response", "test", "status"]
# A sign alone, as for a strand or a deleted allele, is no formula.
_FORMULA = r"(?s)^(\s*([=@]|[+\-].)|[\t\r])"
_REPETITIVE = [*_TEXT, "n", "df", "chromosome", "effect_allele", "other_allele"]

Summaries = dict[str, dict[str, Any]]  # by response


@dataclass(frozen=True)
class Results:
    series: Sequence[Series]
    rows: RowMaker
    strips: Iterable[Sequence[Outcome]]  # each one's outcomes, one for each series
    rule: selection.Rule
    # Given each response's selected features, further columns for them.
    details: Callable[[Mapping[str, np.ndarray]], Mapping[str, Details]] | None = None

    def whole(self) -> tuple[pa.Table, Summaries]:
        """The table in memory, and for each response and test the part of a summary that warnings need."""
        strips = list(self.strips)
        tables = []
        summaries = Summaries()
        for position, series in enumerate(self.series):
            outcome = Outcome.join([outcomes[position] for outcomes in strips])
            chosen = selection.select(outcome.neg_log10_p, self.rule, series.model.count, outcome.estimate)
            tables.append(self.rows(series, 0, outcome, *chosen))
            tally = _Tally()
            tally.add(outcome, tables[-1])
            summaries.setdefault(series.response, {"tests": {}})["tests"][series.test] = tally.summary(
                outcome.neg_log10_p
            )
        return pa.concat_tables(tables), summaries

    def write(self, folder: Location) -> Summaries:
        """Write both files into a local folder.

        Returns, for each response, a summary of each test and its comparison with the LRT.
        """
        summaries = Summaries()
        chosen: list[pa.Table] = []
        os.makedirs(folder.path, exist_ok=True)
        with (
            tempfile.SpooledTemporaryFile(_SPOOLED_BYTES, dir=folder.path) as scratch,
            (folder / RESULTS / RESULTS_FILE).writing() as file,
            pq.ParquetWriter(
                file, self.rows.schema, use_dictionary=_REPETITIVE, write_statistics=[*_TEXT, "neg_log10_p"]
            ) as writer,
        ):
            found = BySeries(scratch, self.strips)
            details = self._details(found)
            for response, group in itertools.groupby(enumerate(self.series), lambda entry: entry[1].response):
                tests = {}
                evidence = {}
                for position, series in group:
                    evidence[series.test] = found.column(position, "neg_log10_p")
                    tests[series.test] = self._write_series(
                        found, position, evidence[series.test], details.get(response), writer, chosen
                    )
                others = [test for test in tests if test != "lrt"] if "lrt" in tests else []
                comparison = {test: selection.compare(evidence[test], evidence["lrt"]) for test in others}
                summaries[response] = {"tests": tests, "comparison": comparison}
        selected = pa.concat_tables(chosen)
        write_csv(selected, folder / SELECTED, _ranking(selected))
        _list_best(summaries.values())
        return summaries

    def _select(self, found: BySeries, position: int, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        estimate = None if self.rule.direction == "both" else found.column(position, "estimate")
        return selection.select(evidence, self.rule, self.series[position].model.count, estimate)

    def _details(self, found: BySeries) -> dict[str, _Detailed]:
        if self.details is None:
            return {}
        selected = {series.response: np.zeros(0, dtype=np.int64) for series in self.series}
        for position, series in enumerate(self.series):
            _, marks = self._select(found, position, found.column(position, "neg_log10_p"))
            selected[series.response] = np.union1d(selected[series.response], np.flatnonzero(marks))
        return {response: _Detailed(selected[response], own) for response, own in self.details(selected).items()}

    def _write_series(
        self,
        found: BySeries,
        position: int,
        evidence: np.ndarray,
        details: _Detailed | None,
        writer: pq.ParquetWriter,
        chosen: list[pa.Table],
    ) -> dict[str, Any]:
        p_adjusted, selected = self._select(found, position, evidence)
        best = _best(evidence, selected)
        best_rows: list[pa.Table] = []
        tally = _Tally()
        first = 0
        for outcome in found.pieces(position, _PIECE_ROWS):
            table = self.rows(self.series[position], first, outcome, p_adjusted, selected)
            writer.write_table(table, _PIECE_ROWS)
            stop = first + len(table)
            own_selected = first + np.flatnonzero(selected[first:stop])
            own_best = best[(best >= first) & (best < stop)]
            for features, tables in ((own_selected, chosen), (own_best, best_rows)):
                rows = table.take(features - first)
                tables.append(rows if details is None else details.added_to(rows, features))
            tally.add(outcome, table)
            first = stop
        return tally.summary(evidence) | {
            "selected": int(np.count_nonzero(selected)),
            "threshold": float(evidence[selected].min()) if selected.any() else None,
            "rejection_rate": selection.rejection_rate(evidence),
            "best": pa.concat_tables(best_rows),
        }


class _Tally:
    """The statuses of one series, piece by piece."""

    def __init__(self) -> None:
        self.counts = np.zeros(len(STATUS_NAMES), dtype=int)
        self.examples: dict[str, list[str]] = {}

    def add(self, outcome: Outcome, table: pa.Table) -> None:
        counts = np.bincount(outcome.status, minlength=len(STATUS_NAMES))
        self.counts += counts
        for status in (status for status in _WORTH_NAMING if counts[status]):
            names = table["feature"].take(np.flatnonzero(outcome.status == status)[:_EXAMPLES]).to_pylist()
            self.examples[STATUS_NAMES[status]] = (self.examples.get(STATUS_NAMES[status], []) + names)[:_EXAMPLES]

    def summary(self, neg_log10_p: np.ndarray) -> dict[str, Any]:
        return {
            "status_counts": {name: int(count) for name, count in zip(STATUS_NAMES, self.counts, strict=True) if count},
            "examples": self.examples,
            "tested": int(np.count_nonzero(~np.isnan(neg_log10_p))),
            "inflation": selection.inflation(neg_log10_p),
        }


@dataclass(frozen=True)
class _Detailed:
    features: np.ndarray  # ascending
    columns: Details

    def added_to(self, rows: pa.Table, features: np.ndarray) -> pa.Table:
        """Rows of features that were not selected get NaN."""
        places = np.where(np.isin(features, self.features), np.searchsorted(self.features, features), -1)
        for name, values in self.columns.items():
            rows = rows.append_column(name, pa.array(np.append(values, np.nan)[places]))
        return rows


def _best(evidence: np.ndarray, selected: np.ndarray) -> np.ndarray:
    """The strongest of the selected features, then of the others: a direction may pass over stronger ones."""
    chosen = np.flatnonzero(selected)
    chosen = chosen[selection.best(evidence[chosen], _BEST)]
    strongest = selection.best(evidence, _BEST)
    return np.concatenate([chosen, strongest[~selected[strongest]]])[:_BEST]


def _ranking(table: pa.Table) -> np.ndarray:
    return np.lexsort([-table["neg_log10_p"].to_numpy(), ~table["selected"].to_numpy()])


def _list_best(summaries: Iterable[dict[str, Any]]) -> None:
    def evidence(summary: dict[str, Any]) -> float:
        return next(iter(summary["tests"].values()))["best"]["neg_log10_p"].to_numpy().max(initial=-1)

    for rank, summary in enumerate(sorted(summaries, key=evidence, reverse=True)):
        for test in summary["tests"].values():
            rows = test["best"].take(_ranking(test["best"])[: _BEST if rank < _STRONGEST_RESPONSES else _FEW_BEST])
            test["best"] = rows.drop_columns(["response", "test", "df", "df_resid"]).to_pylist()


def write_csv(table: pa.Table, location: Location, order: np.ndarray | None = None) -> None:
    order = np.arange(len(table)) if order is None else order
    names = _for_spreadsheets(pa.chunked_array([table.column_names])).to_pylist()
    schema = table.rename_columns(names).schema
    with location.writing() as file, pyarrow.csv.CSVWriter(file, schema) as writer:
        for first in range(0, len(order), _PIECE_ROWS):
            piece = table.take(order[first : first + _PIECE_ROWS])
            writer.write_table(pa.table(list(map(_for_spreadsheets, piece.columns)), schema=schema))


def _for_spreadsheets(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """An apostrophe before text that would be run as a formula, and an empty cell for NaN."""
    if pa.types.is_string(column.type):
        return pc.replace_substring_regex(column, _FORMULA, r"'\1")
    return pc.if_else(pc.is_nan(column), None, column) if pa.types.is_floating(column.type) else column
