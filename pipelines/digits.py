"""Which pixels tell a handwritten 4 from a 9?

    python pipelines/digits.py [FOLDER]

Screens scikit-learn's bundled copy of the UCI optical digits (Alpaydin and Kaynak, 1998), the small cousin of the
Gisette data in the paper. It needs the `sklearn` extra, and no download.
"""

from __future__ import annotations

import sys
from pathlib import Path

import pandas as pd
from sklearn.datasets import load_digits

import dask_score


def fours_and_nines() -> pd.DataFrame:
    digits = load_digits(as_frame=True).frame.rename(columns={"target": "digit"})
    return digits[digits["digit"].isin([4, 9])].reset_index(drop=True)


def pixel_map(results: pd.DataFrame) -> str:
    """The 8 × 8 image, with each selected pixel marked by the digit that inks it more."""
    marks = [("9" if row.estimate > 0 else "4") if row.selected else "." for row in results.itertuples()]
    return "\n".join(" ".join(marks[start : start + 8]) for start in range(0, 64, 8))


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "digits.parquet").exists():
        fours_and_nines().to_parquet(folder / "digits.parquet")
    output = dask_score.run(
        {
            "features": {"path": folder / "digits.parquet"},
            "responses": {"digit": {"family": "binomial", "event": 9}},
            "tests": ["score", "lrt", "welch"],
            "output": folder / "results",
        }
    )
    results = dask_score.read_results(output)
    print(pixel_map(results[results["test"] == "score"]), end="\n\n")
    print(results.groupby("test", sort=False)["selected"].sum().rename("pixels selected").to_string())
    print(f"\nThe report is {output}/report.html")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/digits"))
