"""Reproduce the tables of docs/evidence.md: what the autoencoders add, and what unlabelled EEG adds.

    python -m scripts.sdae_study DATA_DIR [TABLE...] [--out DIR] [--jobs N]

Finished runs in the output folder are reused, so the script can be stopped and started again.
"""

import json
from itertools import product

import numpy as np
import pandas as pd

from doa_dl.metrics.rules import Rules
from doa_dl.metrics.significance import PairedTest, holm, mean_with_interval, paired_tests
from doa_dl.metrics.summary import patient_scores
from doa_dl.report.formatting import SCORES, p_value
from doa_dl.runs.finished import Run
from scripts.ntuh_tables import FOUR_FOLDS, Tables, heading, main, mean, row

TRIALS = 30  # as many as the settings of sdae_lstm had
FINALISTS = 5
LIKE_SDAE_LSTM = ("model.learning_rate=0.01", "model.input_noise_sd=0.3", "model.weight_decay=0.01")
SEEDS = ("cv.repeats=3", "stack=16")
ABLATIONS = {
    "no pretraining": ["model.pretraining_share=0", "model.lstm_share=0"],
    "no masking": ["model.masking=0"],
    "no sparsity": ["model.sparsity_weight=0"],
    "no wavelet smoothing": ["features.smoothing=null"],
    "`lstm`": ["experiment=lstm"],
}
GRID = {"model.learning_rate": (0.004, 0.012, 0.035), "model.input_noise_sd": (0.0, 0.3, 0.6)}
PUBLISHED = (0.035, 0.3)


def differences(first: dict, second: dict, key: str) -> PairedTest:
    """Paired over patients, each with the mean of its seeds."""
    return paired_tests(
        *([run["patients"][name].get(key, np.nan) for name in first["patients"]] for run in (first, second))
    )


class Study(Tables):
    def ablations(self) -> None:
        whole = self.run("sdae-whole", *SEEDS)
        runs = {title: self.run(f"sdae-{place}", *SEEDS, *ABLATIONS[title]) for place, title in enumerate(ABLATIONS)}
        keys = ("mae", "pk", "pk_transitions")
        tests = {key: [differences(run, whole, key) for run in runs.values()] for key in keys}
        corrected = {key: holm([test.wilcoxon_p for test in tests[key]]) for key in keys}
        heading("variant", "MAE", "Pk", "Pk over the transitions")
        row("`sdae_lstm`", *(mean(whole["summary"], key) for key in keys))
        for place, (title, run) in enumerate(runs.items()):
            row(title, *(f"{mean(run['summary'], key)} (p {p_value(corrected[key][place])})" for key in keys))

    def learning_curve(self) -> None:
        heading("labelled patients", "MAE alone", "with unlabelled", "p", "Pk alone", "with unlabelled", "p")
        for count in (2, 4, 8):
            alone, helped = (
                self.run(f"sdae-{count}-{used}", *SEEDS, f"cv.labelled_patients={count}", f"data.unlabelled={used}")
                for used in ("false", "true")
            )
            cells = []
            for key in ("mae", "pk"):
                cells += [mean(run["summary"], key) for run in (alone, helped)]
                cells.append(p_value(differences(helped, alone, key).wilcoxon_p))
            row(str(count), *cells)
        whole = self.run("sdae-whole", *SEEDS)["summary"]
        row("15", *(cell for key in ("mae", "pk") for cell in (mean(whole, key), "none is left", "")))

    def repeats(self, runs: int = 10) -> None:
        """The paper's protocol: leave-one-patient-out, 100 times. That is ten runs of ten, each with its own seed."""
        scores: dict[str, list[pd.DataFrame]] = {"sdae_lstm": [], "lstm": []}
        fit_s = dict.fromkeys(scores, 0.0)
        for seed, name in product(range(runs), scores):
            folder = self.out / f"{name}-repeats{seed}"
            self.run(folder.name, f"experiment={name}", f"seed={seed}", "cv.repeats=10", "stack=16", "logger=none")
            by_repeat = Run.open(folder).predictions().groupby("repeat")
            scores[name] += [pd.DataFrame(patient_scores(points, Rules(True, 5))).T for _, points in by_repeat]
            fit_s[name] += sum(
                json.loads(path.read_text())["fit_s"] for path in folder.glob("folds/repeat*/result.json")
            )
        heading("score", *(f"`{name}`" for name in scores), "t-test p", "Wilcoxon p")
        for key in ("pk", "pk_transitions", "mae", "r"):
            tables = [np.array([table[key] for table in own]) for own in scores.values()]  # (repeats, patients)
            cells = [f"{np.nanmean(table):.3f} ± {np.nanmean(table, 1).std(ddof=1):.3f}" for table in tables]
            tests = paired_tests(*(table.mean(0) for table in tables))
            row(SCORES[key][0], *cells, p_value(tests.t_test_p), p_value(tests.wilcoxon_p))
        row("minutes of one core", *(f"{seconds / 60:.0f}" for seconds in fit_s.values()), "", "")

    def optimism(self) -> None:
        """Settings that each fold chose by itself, beside those chosen on the test folds.

        One search makes the choices. Each patient is then scored by the runs of their fold's choice, with three seeds.
        """
        grid = [f"+search.grid.{key}=[{','.join(map(str, values))}]" for key, values in GRID.items()]
        nested = self.run("sdae-nested", "stack=16", "logger=none", *grid)
        runs = {
            point: self.run(f"sdae-point{place}", *SEEDS, "logger=none", *map("{}={}".format, GRID, point))
            for place, point in enumerate(product(*GRID.values()))
        }
        chosen = {choice["test"][0]: tuple(choice["chosen"].values()) for choice in nested["search"]}
        rows = {
            "as published": runs[PUBLISHED],
            "the best on the test folds": min(runs.values(), key=lambda run: run["summary"]["mae"]["mean"]),
            "each fold's own choice": {"patients": {name: runs[own]["patients"][name] for name, own in chosen.items()}},
        }
        heading("settings", "MAE", "less the published", "r", "Pk")
        for title, run in rows.items():
            scores, published = (pd.DataFrame(own["patients"]).T for own in (run, runs[PUBLISHED]))
            excess = mean_with_interval(scores["mae"] - published["mae"])
            spread = f"{excess.mean:+.2f} ({excess.low:+.2f} to {excess.high:+.2f})"
            row(title, f"{scores['mae'].mean():.2f}", spread, *(f"{scores[key].mean():.3f}" for key in ("r", "pk")))
        heading(*GRID, "folds that chose it", "MAE on the test folds")
        for point, run in runs.items():
            row(*map(str, point), str([*chosen.values()].count(point)), mean(run["summary"], "mae"))
        print("\nThe search's own run, with its one seed: MAE", mean(nested["summary"], "mae"))

    def lstm_search(self) -> None:
        """Random settings of the plain LSTM in four folds, then a final round whose winner is conf/model/lstm.yaml."""
        rng, errors = np.random.default_rng(0), {}
        for number in range(TRIALS):
            settings = {
                "learning_rate": np.exp(rng.uniform(np.log(0.002), np.log(0.06))),
                "input_noise_sd": rng.uniform(0, 1),
                "weight_decay": np.exp(rng.uniform(np.log(0.003), np.log(1))),
            }
            chosen = tuple(f"model.{key}={value:.2g}" for key, value in settings.items())
            summary = self.run(f"lstm-trial{number}", "experiment=lstm", *FOUR_FOLDS, *chosen)["summary"]
            errors[chosen] = summary["mae"]["mean"]
        # One seed in four folds picks the luckiest trial, so the best few meet again with more patients and seeds.
        heading("settings", "MAE", "r", "Pk")
        for place, chosen in enumerate([LIKE_SDAE_LSTM, *sorted(errors, key=errors.get)[:FINALISTS]]):
            summary = self.run(f"lstm-finalist{place}", "experiment=lstm", *SEEDS, *chosen)["summary"]
            row(" ".join(chosen), *(mean(summary, key) for key in ("mae", "r", "pk")))


if __name__ == "__main__":
    main(Study, ["ablations", "learning_curve", "repeats", "optimism", "lstm_search"], __doc__)
