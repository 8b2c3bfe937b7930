"""From the finished strips to results.parquet and selected.csv, a piece at a time."""

from __future__ import annotations

import itertools
import os
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from dask_score.output.folder import RESULTS, RESULTS_FILE, SELECTED
from dask_score.output.parts import Parts
from dask_score.output.regrouping import BySeries
from dask_score.output.table import RowMaker
from dask_score.stats import selection
from dask_score.stats.outcome import STATUS_NAMES, Outcome, Status
from dask_score.stats.study import Series
from dask_score.storage import Location

_PIECE_ROWS = 2**18
_SPOOLED_BYTES = 2**25  # up to this size, the scratch file stays in memory
# run.json lists the best features: many for the responses that the report may show in detail, and a few for the rest.
_BEST, _FEW_BEST, _STRONGEST_RESPONSES = 100, 5, 20
_WORTH_NAMING = (Status.NON_FINITE, Status.NOT_CONVERGED)
_TEXT = ["response", "test", "status"]
# A sign alone, as for a strand or a deleted allele, is no formula.
_FORMULA = r"(?s)^(\s*([=@]|[+\-].)|[\t\r])"
_REPETITIVE = [*_TEXT, "n", "df", "chromosome", "effect_allele", "other_allele"]


@dataclass(frozen=True)
class Results:
    series: Sequence[Series]
    rows: RowMaker
    parts: Parts
    strips: Sequence[str]
    rule: selection.Rule

    def write(self, folder: Location) -> dict[str, dict[str, Any]]:
        """Write both files into a local folder.

        Returns, for each response, a summary of each test and its comparison with the LRT.
        """
        summaries: dict[str, dict[str, Any]] = {}
        chosen: list[pa.Table] = []
        os.makedirs(folder.path, exist_ok=True)
        with (
            tempfile.SpooledTemporaryFile(_SPOOLED_BYTES, dir=folder.path) as scratch,
            (folder / RESULTS / RESULTS_FILE).writing() as file,
            pq.ParquetWriter(
                file, self.rows.schema, use_dictionary=_REPETITIVE, write_statistics=[*_TEXT, "neg_log10_p"]
            ) as writer,
        ):
            found = BySeries(scratch, (self.parts.require(strip).value.outcomes for strip in self.strips))
            for response, group in itertools.groupby(enumerate(self.series), lambda entry: entry[1].response):
                tests, strengths = {}, {}
                for position, series in group:
                    strengths[series.test] = strength = found.strength(position)
                    outcomes = found.pieces(position, _PIECE_ROWS)
                    tests[series.test] = self._write_series(series, strength, outcomes, writer, chosen)
                others = [test for test in tests if test != "lrt"] if "lrt" in tests else []
                comparison = {test: selection.compare(strengths[test], strengths["lrt"]) for test in others}
                summaries[response] = {"tests": tests, "comparison": comparison}
        _write_selected(pa.concat_tables(chosen), folder / SELECTED)
        _list_best(summaries.values())
        return summaries

    def _write_series(
        self,
        series: Series,
        strength: np.ndarray,
        outcomes: Iterable[Outcome],
        writer: pq.ParquetWriter,
        chosen: list[pa.Table],
    ) -> dict[str, Any]:
        p_adjusted, selected = selection.select(strength, self.rule, series.model.count)
        best, best_rows = _best(strength, selected), []
        statuses, first = np.zeros(len(STATUS_NAMES), dtype=int), 0
        examples: dict[str, list[str]] = {}
        for outcome in outcomes:
            table = self.rows(series, first, outcome, p_adjusted, selected)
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


def _best(strength: np.ndarray, selected: np.ndarray) -> np.ndarray:
    """The strongest of the selected features, then of the others: a direction may pass over stronger ones."""
    chosen = np.flatnonzero(selected)
    chosen = chosen[selection.best(strength[chosen], _BEST)]
    strongest = selection.best(strength, _BEST)
    return np.concatenate([chosen, strongest[~selected[strongest]]])[:_BEST]


def _ranking(table: pa.Table) -> np.ndarray:
    return np.lexsort([-table["neg_log10_p"].to_numpy(), ~table["selected"].to_numpy()])


def _list_best(summaries: Iterable[dict[str, Any]]) -> None:
    def strength(summary: dict[str, Any]) -> float:
        return next(iter(summary["tests"].values()))["best"]["neg_log10_p"].to_numpy().max(initial=-1)

    for rank, summary in enumerate(sorted(summaries, key=strength, reverse=True)):
        for test in summary["tests"].values():
            rows = test["best"].take(_ranking(test["best"])[: _BEST if rank < _STRONGEST_RESPONSES else _FEW_BEST])
            test["best"] = rows.drop_columns(["response", "test", "df", "df_resid"]).to_pylist()


def _write_selected(table: pa.Table, location: Location) -> None:
    order = _ranking(table)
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
