"""Reproduce a table of docs/evidence.md: what fine-tuning gains with 2, 4 and 8 new patients.

    python -m scripts.fine_tuning_study DATA_DIR OUT_DIR

SDAE-LSTM starts from six NTUH patients, drawn three times, and is tested on the other ten in five folds. The shipped
model has seen all sixteen, so its rows can show harm and no gain. Each run is made with init_share=0, and its folds are
then mixed as the default would mix them. A finished run in OUT_DIR is reused.
"""

import sys
from pathlib import Path

import numpy as np

from doa_dl.metrics.pairing import latest_index
from doa_dl.recordings import read_recording
from doa_dl.runs import load_model, train
from doa_dl.runs.finished import Run
from doa_dl.training.start import default_share

COMMON = ["label=bis", "tracking.enabled=false", "report_traces=0"]
NEW_PATIENTS = (2, 4, 8)


def run_of(folder, overrides, recordings):
    """Train, unless that has been done."""
    if (folder / "metrics.json").exists():
        return Run.open(folder)
    return train([*COMMON, *overrides, f"output_dir={folder}"], recordings)


def mae_of(model, series, points):
    table = model.read(series)
    index, _ = latest_index(table["time_s"].to_numpy(), table["index"].to_numpy(), points["time_s"].to_numpy(), 1)
    return np.nanmean(np.abs(index - points["reference"]))


def errors_of(start, run, series):
    """Each test patient's MAE at the start, tuned with no mixing, and tuned by default."""
    parent = load_model(start)
    points = dict(iter(run.predictions().groupby("patient")))
    rows = []
    for fold in run.metrics["folds"][:-1]:
        tuned, mixed = (load_model(run.path / "folds" / fold["name"] / "model.ckpt") for _ in range(2))
        mixed.network.mix_with(parent.network.state_dict(), default_share(parent.card, mixed.card))
        rows += [
            [mae_of(model, series[name], points[name]) for model in (parent, tuned, mixed)] for name in fold["test"]
        ]
    return np.array(rows)


def study(title, starts, n_folds, out):
    """`starts` has each starting model with its new patients' recordings."""
    errors = {count: [] for count in NEW_PATIENTS}
    for number, (start, recordings) in enumerate(starts):
        pipeline = load_model(start).pipeline
        series = {name: pipeline.extract(recording) for name, recording in recordings.items()}
        for count in NEW_PATIENTS:
            settings = [f"init_from={start}", "init_share=0", "cv=kfold", f"cv.folds={n_folds}"]
            run = run_of(out / f"{title}{number}-{count}", [*settings, f"cv.labelled_patients={count}"], recordings)
            errors[count].append(errors_of(start, run, series))
    for count, tables in errors.items():
        before, tuned, mixed = np.vstack(tables).T
        worst = [f"{(after - before).max():+.2f}" for after in (tuned, mixed)]
        means = [f"{values.mean():.2f}" for values in (before, tuned, mixed)]
        print(f"| {title} | {count} | {' | '.join(means + worst)} |", flush=True)


def main(data, out):
    out = Path(out)
    recordings = {path.stem: read_recording(path) for path in sorted(Path(data).glob("case*.mat"))}
    print("| start | new patients | MAE before | unmixed | default | worst change, unmixed | worst change, default |")
    print("| --- " * 7 + "|")
    starts = []
    for number in range(3):
        names = np.random.default_rng(number).permutation(list(recordings)).tolist()
        parent = run_of(out / f"parent{number}", ["cv=none"], {name: recordings[name] for name in names[:6]})
        starts.append((parent.path, {name: recordings[name] for name in names[6:]}))
    study("sdae_lstm", starts, 5, out)
    study("pretrained", [("pretrained", recordings)], 2, out)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 3 else sys.exit(__doc__)
