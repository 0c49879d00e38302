"""Reproduce a table of docs/evidence.md: how often `compare` finds a method different from itself.

    python -m scripts.seed_study DATA_DIR OUT_DIR

Each method runs with many repeats, which are then dealt out at random to two runs, again and again. A finished run in
OUT_DIR is reused.
"""

import sys
from pathlib import Path

import numpy as np

from doa_dl.metrics.significance import paired_tests, seed_variances
from doa_dl.runs import train
from doa_dl.runs.finished import Run

METHODS = {"lstm": ["experiment=lstm"], "lstm, for 4 epochs": ["experiment=lstm", "trainer.max_epochs=4"]}
REPEATS, DEALS = 16, 2000
COMMON = ["data=ntuh", "label=bis", "cv=kfold", "cv.folds=2", "tracking.enabled=false", "report_traces=0"]


def run_of(folder, overrides):
    """Train, unless that has been done."""
    if (folder / "metrics.json").exists():
        return Run.open(folder)
    return train([*overrides, f"output_dir={folder}"])


def errors_of(run):
    """Each patient's MAE in each repeat."""
    points = run.predictions()
    errors = (points["index"] - points["reference"]).abs()
    return errors.groupby([points["repeat"], points["patient"]]).mean().unstack().to_numpy()


def share_found(errors, n_repeats, counts_seed):
    rng = np.random.default_rng(0)
    found = []
    for _ in range(DEALS):
        first, second = np.split(rng.permutation(errors)[: 2 * n_repeats], 2)
        further = seed_variances(first, second) if counts_seed else []
        found.append(paired_tests(first.mean(axis=0), second.mean(axis=0), further).t_test_p < 0.05)
    return np.mean(found)


def main(data, out):
    print("| method | repeats in each run | by patients alone | with the seed |\n| --- | --- | --- | --- |")
    for number, (name, overrides) in enumerate(METHODS.items()):
        settings = [*COMMON, *overrides, f"data.path={data}", f"cv.repeats={REPEATS}"]
        errors = errors_of(run_of(Path(out, f"seeds{number}"), settings))
        for n_repeats in (1, 3, 5):
            alone, counted = (share_found(errors, n_repeats, counts_seed) for counts_seed in (False, True))
            print(f"| {name} | {n_repeats} | {alone:.1%} | {f'{counted:.1%}' if n_repeats > 1 else ''} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 3 else sys.exit(__doc__)
