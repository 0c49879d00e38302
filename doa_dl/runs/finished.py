"""Reading the folder of a finished run."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from doa_dl.errors import UserError, first_line, prefix_errors, require
from doa_dl.files import read_csv_text
from doa_dl.plain import Plain, from_plain
from doa_dl.report.results import Results

FORMAT_VERSION = 2  # 1 has no amplifiers and no sites
STATE_FILE = "run.json"


@dataclass(frozen=True)
class Run:
    """A finished run, as `train` and `evaluate` give it.

    Attributes:
        path: Its folder.
        metrics: Its `metrics.json`, with NaN for a score that is null. `metrics["summary"]["mae"]` has the `mean`
            over patients, and the `low` and `high` ends of its 95% interval.
    """

    path: Path
    metrics: Plain

    @classmethod
    def open(cls, path: str | Path) -> "Run":
        path = Path(path)
        with prefix_errors(path):
            require(path.is_dir(), "no such folder")
            require((path / "metrics.json").exists(), "is not a finished run: it has no metrics.json")
            metrics = read_run_json(path / "metrics.json")
            require(metrics.get("status") == "finished", "is not a finished run: some of its folds failed")
        return cls(path, metrics)

    def predictions(self) -> pd.DataFrame:
        """Read `predictions.csv`.

        Returns:
            A row for each reference value: `patient`, `recording`, `repeat`, `time_s`, `reference`, the `index` that it
            was paired with, and whether that was `fresh`.
        """
        path = self.path / "predictions.csv"
        with prefix_errors(path):
            return read_csv_text(path, ("patient", "recording"), ("repeat", "time_s", "reference", "index", "fresh"))


def results_of(run: Run) -> Results:
    """Its `metrics`, typed."""
    return from_plain(Results, run.metrics)


def read_run_json(path: Path) -> Plain:
    def with_nan(pairs: list[tuple[str, Any]]) -> Plain:
        return {key: float("nan") if value is None else value for key, value in pairs}

    try:
        content = json.loads(path.read_bytes(), object_pairs_hook=with_nan if path.name != STATE_FILE else None)
        version = content["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError(f"its {path.name} cannot be read ({first_line(error)})") from error
    require(
        version in range(1, FORMAT_VERSION + 1),
        f"has run format {version}, and this release reads up to {FORMAT_VERSION}: upgrade doa_dl",
    )
    return content
