"""Reproduce the tables of docs/evidence.md on the NTUH patients.

    python -m scripts.ntuh_tables DATA_DIR [TABLE...] [--out DIR] [--jobs N]

Finished runs in the output folder are reused, so the script can be stopped and started again.
"""

import argparse
import json
from itertools import combinations, product
from pathlib import Path

import numpy as np

from doa_dl.errors import quiet_libraries
from doa_dl.metrics.significance import paired_tests
from doa_dl.report.formatting import SCORES, interval, number, p_value
from doa_dl.runs import compare, train
from doa_dl.runs.finished import Run
from doa_dl.training.processes import speed_up_steps

METHODS = [
    "sdae_lstm",
    "boosted_trees",
    "lstm",
    "mlp_ann",
    "svr",
    "ar_wknn",
    "spectral_entropy",
    "raw_eeg_ann",
    "constant",
]
MINUTE_EPOCHS = ["features.step_s=60", "loader.crop_s=300", "loader.batch_size=16", "scoring=own_epochs"]
FOUR_FOLDS = ["cv=kfold", "cv.folds=4"]


class Tables:
    def __init__(self, data: Path, out: Path, jobs: int) -> None:
        self.data, self.out = data, out
        # Unstacked, since a stack draws other noise, and the printed scores would move as with another seed.
        self.shared = ["data=ntuh", f"data.path={data}", f"jobs={jobs}", "tracking.enabled=false", "stack=null"]

    def run(self, name: str, *overrides: str, recordings: dict | None = None) -> dict:
        folder = self.out / name
        if (folder / "metrics.json").exists():
            return Run.open(folder).metrics
        sweep = [] if name in METHODS else ["report_traces=0"]
        return train([*self.shared, *sweep, *overrides, f"name={name}", f"output_dir={folder}"], recordings).metrics

    def common(self) -> None:
        runs = {name: self.run(name, f"experiment={name}") for name in METHODS}
        comparison = compare([self.out / name for name in METHODS], self.out / "comparison.html")
        heading("method", "MAE", "r", "Pk", "Pk over the transitions", "four states", "waking missed", "coverage")
        for name, summary in comparison.summaries.items():
            spans = [f"{mean(summary, key)} ({interval(summary[key], SCORES[key][1])})" for key in ("mae", "r", "pk")]
            others = mean(summary, "pk_transitions"), mean(summary, "accuracy"), waking_missed(runs[name])
            row(f"`{name}`", *spans, *others, mean(summary, "coverage"))
        heading("single feature", "Pk", "K-S p", "t-test p against `sdae_lstm`")
        for name, feature in runs["sdae_lstm"]["single_features"].items():
            if feature["headline"]:
                row(f"`{name}`", mean(feature, "pk"), p_value(feature["normality_p"]), p_value(feature["t_test_p"]))

    def waveform(self) -> None:
        heading("method", "seed", "MAE", "r", "Pk", "four states", "waking missed", "a fit")
        for name, seed in [*product(["waveform_net"], range(3)), ("sdae_lstm", 0)]:
            folder = f"{name}-four-folds-seed{seed}"
            run = self.run(folder, f"experiment={name}", *FOUR_FOLDS, f"seed={seed}")
            fits_s = [json.loads(path.read_text())["fit_s"] for path in (self.out / folder).glob("folds/*/result.json")]
            scores = (mean(run["summary"], key) for key in ("mae", "r", "pk", "accuracy"))
            row(f"`{name}`", str(seed), *scores, waking_missed(run), f"{np.median(fits_s):.0f} s")

    def mlp_ann(self) -> None:
        runs = {
            name: self.run(f"{name}-epochs", f"experiment={name}", *MINUTE_EPOCHS)
            for name in ("mlp_ann", "svr", "raw_eeg_ann")
        }
        heading("one-minute epochs", "accuracy", "pooled r", "sensitivity: deep", "general", "light", "awake")
        for name, run in runs.items():
            sensitivities = [f"{state['sensitivity']:.0%}" for state in run["states"].values()]
            row(f"`{name}`", mean(run["summary"], "accuracy"), f"{run['pooled']['r']:.3f}", *sensitivities)
        accuracies = (
            [patient["accuracy"] for patient in runs[name]["patients"].values()] for name in ("mlp_ann", "svr")
        )
        print(f"\nWilcoxon's test of accuracy, mlp_ann against svr: p = {paired_tests(*accuracies).wilcoxon_p:.3f}")

        short = {"PE": "permutation_entropy_3", "SFS": "synch_fast_slow", "BR": "beta_ratio", "SEF95": "sef95_hz"}
        choices = {
            " + ".join(keys): [short[key] for key in keys] for size in range(1, 5) for keys in combinations(short, size)
        }
        choices |= {f"PE, m = {order}": [f"permutation_entropy_{order}"] for order in (4, 5, 6)}
        heading("inputs", "accuracy")
        for title, inputs in choices.items():
            orders = "features.extractors.bis_parameters.orders=[3,4,5,6]"
            settings = [*MINUTE_EPOCHS, *FOUR_FOLDS, orders, f"model.inputs=[{','.join(inputs)}]"]
            row(
                title,
                mean(self.run(f"mlp_ann-{'-'.join(inputs)}", "experiment=mlp_ann", *settings)["summary"], "accuracy"),
            )

    def spectral_entropy(self) -> None:
        models = ("linear", "polynomial_svr", "rectifier_network", "plain_network", "published_index")
        choices = {model: [f"model={model}"] for model in models} | {
            "best_two": ["model.inputs=null", "model.select_best=2"],
        }
        runs = {
            name: self.run(f"spectral_entropy-{name}", "experiment=spectral_entropy", *FOUR_FOLDS, *choice)
            for name, choice in choices.items()
        }
        times_s = compare([self.out / f"spectral_entropy-{name}" for name in runs]).fit_s
        heading("model", "r", "RMSE", "seconds a fit")
        for (name, run), fit_s in zip(runs.items(), times_s.values(), strict=True):
            row(f"`{name}`", mean(run["summary"], "r"), mean(run["summary"], "rmse"), f"{fit_s:.1f}")
        print("\nFitted scale of the published index:", runs["published_index"]["folds"][-1]["findings"]["index_scale"])
        print("The best two in each fold:", [fold["findings"]["inputs"] for fold in runs["best_two"]["folds"]])
        print_ranking(runs["linear"])

    def ar_wknn(self) -> None:
        choices = {"as configured": [], "`model=knn`": ["model=knn"], "`model=svc`": ["model=svc"]}
        choices |= {f"k = {k}": [f"model.neighbours={k}"] for k in (1, 3, 15, 51)}
        for inputs in (
            "sample_entropy",
            "ar2",
            "ar2,ar3",
            "ar2,ar3,ar4,ar5",
            "sample_entropy,ar1,ar2,ar3,ar4,ar5,ar6,ar7,ar8",
        ):
            choices[inputs.replace(",", ", ")] = [f"model.inputs=[{inputs}]"]
        heading("variant", "leaky split of epochs", "four folds by patient")
        for place, (title, choice) in enumerate(choices.items()):
            splits = {"leaky": ["cv=leaky_epochs"], "patients": [*FOUR_FOLDS, "scoring=own_epochs"]}
            runs = [
                self.run(f"ar_wknn-{place}-{name}", "experiment=ar_wknn", *split, *choice)
                for name, split in splits.items()
            ]
            row(
                title,
                *(
                    mean(run["summary"], "vote_accuracy" if "vote_accuracy" in run["summary"] else "accuracy")
                    for run in runs
                ),
            )
        print_ranking(runs[0])


def mean(summary: dict, key: str) -> str:
    return number(summary[key]["mean"], SCORES[key][1])


def waking_missed(run: dict) -> str:
    """The share of BIS over 80 that was read as 60 or less."""
    waking = run["confusion"][-1]
    return f"{sum(waking[:2]) / sum(waking):.1%}"


def heading(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def print_ranking(run: dict) -> None:
    heading("feature", "R²", "r")
    for entry in run["folds"][-1]["findings"]["ranking"][:9]:
        row(f"`{entry['feature']}`", f"{entry['r_squared']:.2f}", f"{entry['r']:+.2f}")


def main(kind: type[Tables], names: list[str], description: str | None) -> None:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA_DIR")
    parser.add_argument("tables", nargs="*", default=names, metavar="TABLE", help=f"any of {', '.join(names)}")
    parser.add_argument("--out", type=Path, default=Path("outputs/ntuh"))
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    quiet_libraries()
    speed_up_steps()
    tables = kind(arguments.data, arguments.out, arguments.jobs)
    for name in arguments.tables:
        print(f"\n## {name}")
        getattr(tables, name)()


if __name__ == "__main__":
    main(
        Tables,
        ["common", "mlp_ann", "spectral_entropy", "ar_wknn", "waveform"],
        __doc__,
    )
