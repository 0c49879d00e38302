"""Print the figures of docs/evidence.md that no one `doa-dl stress` gives. Their faults share no code with training,
except in the table left_out.

    python -m scripts.card_tables DATA_DIR [TABLE...] [--run DIR]

DATA_DIR holds the folders ntuh, awake, kyoto, ecg and artefacts that the page describes. DIR is the run of
scripts/build_pretrained.py: each NTUH patient and each adult is read by a model that never saw them.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from doa_dl.errors import quiet_libraries
from doa_dl.metrics.pairing import latest_index
from doa_dl.metrics.rules import Rules
from doa_dl.metrics.summary import patient_scores, summarise
from doa_dl.plain import to_plain
from doa_dl.recordings import read_recording
from doa_dl.runs import load_model, stress, train
from doa_dl.runs.analysis.leads import early_warning, worst_emergence
from doa_dl.runs.finished import Run
from doa_dl.training.processes import keep_freed_memory
from scripts.ntuh_tables import heading, mean, row
from tests import devices
from tests.theatre import Theatre

OUTPUTS = ["index", "lower", "upper", "early_index"]


def scored(patient, table, recording):
    """The points of the common scoring."""
    bis, time_s = recording.tracks["bis"], table.index.to_numpy()
    bis = bis.where((bis.values > 0) & (bis.time_s <= recording.duration_s))
    paired, fresh = latest_index(time_s, table[OUTPUTS].to_numpy(), bis.time_s, 1)
    return pd.DataFrame(paired, columns=OUTPUTS).assign(
        patient=patient,
        recording=patient,
        repeat=0,
        time_s=bis.time_s,
        reference=bis.values,
        fresh=fresh,
        forecast=latest_index(time_s, table["early_index"].to_numpy(), bis.time_s - 25, 1)[0],
    )


def ntuh(data, held_out):
    points, waking_s = {}, []
    for number, path in enumerate(sorted(data.glob("ntuh/case*.mat"))):
        model, recording = held_out[path.stem], read_recording(path)
        faults = devices.ordinary_faults(recording.eeg_uv, 125, data / "ecg", number)
        faults |= devices.recorded_faults(recording.eeg_uv, 125, data / "artefacts", number)
        for name, eeg_uv in ({"clean, stated": recording.eeg_uv, "clean": recording.eeg_uv} | faults).items():
            table = devices.read(model, eeg_uv, 125, "ntuh" if "stated" in name else None)
            points.setdefault(name, []).append(scored(path.stem, table, recording))
        waking_s += Theatre(model, recording).waking()
    keys = ("mae", "early_mae", "r", "pk", "accuracy", "coverage", "interval_coverage", "interval_width")
    heading("NTUH", *keys, "waking missed", "worst emergence (s)")
    for name, own in points.items():
        summary = to_plain(summarise(patient_scores(own := pd.concat(own), Rules(has_states=True))))
        missed = own.query("reference > 80").eval("index <= 60 and fresh").mean()
        row(name, *(mean(summary, key) for key in keys), f"{missed:.1%}", f"{worst_emergence(own).missed_s:.0f}")
    stated = pd.concat(points["clean, stated"])
    print("\nstated:", worst_emergence(stated))
    print("\nearly index, stated:", early_warning(stated, 25))
    print(
        f"joined waking, {len(waking_s)} trials, index and early index:",
        np.quantile(waking_s, (0.5, 0.9, 1), 0, method="higher").T,
    )
    scores = pd.DataFrame(patient_scores(stated, Rules(has_states=True))).T
    print(scores[["mae", "r", "pk", "interval_coverage"]].round(3))
    print(
        (stated["index"] - stated["reference"])
        .abs()
        .groupby(pd.cut(stated["reference"], (0, 40.5, 60.5, 80.5, 100)))
        .mean()
    )


def adults(data, held_out):
    heading("awake adults", "leads", "over a tenth at 60 or under", "lowest median", "shown", "60 or under")
    paths, shipped = sorted(data.glob("awake/*.edf")), load_model("pretrained")
    for leads in (("Fp1", "Fp2"), ("Fp1-F7", "Fp2-F8")):
        for cut_off_hz, gain in ((None, 1), (None, 0.5), (30, 1)):
            own = pd.DataFrame(
                devices.on_awake_adult(held_out.get(path.stem, shipped), path, lead, None, cut_off_hz, gain)
                for path in paths
                for lead in leads
            )
            title = f"{' and '.join(leads)}, cut off at {cut_off_hz}, gain {gain}"
            shares = (f"{own[key].mean():.1%}" for key in ("shown", "missed"))
            row(title, str(len(own)), str((own["missed"] > 0.1).sum()), f"{own['median'].min():.0f}", *shares)


def kyoto(data, _):
    model = load_model("pretrained")
    for amplifier in ("bis", None):
        cases, induction = devices.on_kyoto(model, data / "kyoto", amplifier)
        print(f"\nKyoto, amplifier {amplifier}; before the induction {induction:.0f}")
        print(pd.concat([cases, cases.agg(["mean", "sum"])]).round(3).T.to_string())
    heading("planted suppression", "under 35", "over 60", "ratio less the planted one")
    for name, own in devices.on_burst_suppression(model, data / "kyoto", data / "ecg").items():
        error = (own["suppression_ratio"] - own["planted"]).mean()
        row(name, f"{(own['index'] < 35).mean():.1%}", f"{(own['index'] > 60).mean():.1%}", f"{error:+.0f}")
    hearts = {
        f"real ECG {number}": 100 * devices.real_ecg(data / "ecg", number, 120 * 128, 128) for number in range(24)
    }
    blanks = {name: devices.blank_share(model, own, 128, None) for name, own in (devices.not_eeg() | hearts).items()}
    print("\nno EEG, share blank:", {name: round(float(share), 2) for name, share in blanks.items()})


def left_out(data, _):
    """One member, briefly trained with every family and without one, under that family on every third patient."""
    paths = sorted(data.glob("ntuh/case*.mat"))
    training = {path.stem: read_recording(path) for path in paths if path not in paths[::3]}
    brief = ["experiment=doa_net", "label=bis", "cv=none", "model.calibration_members=0", "trainer.max_epochs=50"]
    brief += ["faults.no_eeg=0", "report_traces=0", "tracking.enabled=false"]  # no_eeg would show it the heart
    ladders = {"heart": "heart", "filter": "low_pass"}
    with tempfile.TemporaryDirectory() as folder:
        (tested := Path(folder, "tested")).mkdir()
        for path in paths[::3]:
            (tested / path.name).symlink_to(path.resolve())
        for family in (None, *ladders):
            run = train([*brief, *[f"faults.{family}=0"] * bool(family), f"output_dir={folder}/{family}"], training)
            only = f"only=[{ladders.get(family) or ','.join(ladders.values())}]"
            cohort = ["data=ntuh", f"data.path={tested}", "data.amplifier=unknown", "minutes=30"]
            table = stress(run.path, [*cohort, only, f"output_dir={folder}/{family}-stress"]).table
            print(f"\nleft out: {family}", table[["fault", "strength", "mae", "waking_missed"]], sep="\n", flush=True)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (ntuh, adults, kyoto, left_out)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA_DIR")
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(tables)}; default: all")
    parser.add_argument("--run", type=Path, default=Path("outputs/pretrained"))
    arguments = parser.parse_intermixed_args()
    quiet_libraries()
    torch.set_num_threads(1)
    keep_freed_memory()
    folds = Run.open(arguments.run).metrics["folds"] if {"ntuh", "adults"} & {*(arguments.tables or tables)} else []
    models = [(load_model(arguments.run / "folds" / fold["name"]), fold["test"]) for fold in folds]
    for name in arguments.tables or tables:
        tables[name](arguments.data, {patient: model for model, tested in models for patient in tested})
