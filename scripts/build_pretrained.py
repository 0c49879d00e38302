"""Rebuild the shipped model from the 16 NTUH patients and the 24 awake adults that its card lists.

    python -m scripts.build_pretrained DATA_DIR [--run DIR] [KEY=VALUE ...]

DATA_DIR holds the folders ntuh and awake. It cross-validates first, so that the card carries scores. A finished run in
DIR is reused. With overrides it only trains that variant, and ships nothing.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from doa_dl.errors import quiet_libraries
from doa_dl.locations import PRETRAINED_DIR
from doa_dl.recordings import Track, read_recording
from doa_dl.recordings.formats import ntuh
from doa_dl.runs import load_model, train
from doa_dl.runs.finished import Run
from scripts.bulk_graphs import write_graphs

# Of 24 and of 36. The others are kept unseen, so that they can judge this model.
PATIENTS = (1, 3, 4, 6, 7, 9, 10, 12, 13, 15, 16, 18, 19, 21, 22, 24)
ADULTS = tuple(number for number in range(36) if number % 3)
LEADS = (("Fp1", "Fp2-F8"), ("Fp2", "Fp1-F7"), ("Fp1", "F7-F8"))  # each adult lends two
ASSUMED_BIS = 92  # the adults wore no monitor
ADULTS_CREDIT = (
    f"Awake adults, with an assumed BIS of {ASSUMED_BIS}: EEG During Mental Arithmetic Tasks 1.0.0 "
    "(Zyma et al. 2019, Data 4:14; PhysioNet; ODC-By 1.0)."
)


def cohort(data):
    recordings = {f"case{number}": read_recording(data / "ntuh" / f"case{number}.mat") for number in PATIENTS}
    for place, name in enumerate(f"subject{number:02}" for number in ADULTS):
        leads = [
            read_recording(data / "awake" / f"{name}.edf", channel=lead, amplifier="flat")
            for lead in LEADS[place % len(LEADS)]
        ]
        time_s = np.arange(5, leads[0].duration_s, 5)
        recordings[name] = [replace(lead, tracks={"bis": Track(time_s, 0 * time_s + ASSUMED_BIS)}) for lead in leads]
    return recordings


def ship(run):
    """The card gets the scores against real BIS alone. Half precision keeps the package small, and changes no score."""
    model = load_model(run.path)
    for weight in model.network.parameters():
        weight.data = weight.data.half()
    model.card |= {
        "data": "ntuh and awake adults",
        "credit": f"{ntuh.CREDIT} {ADULTS_CREDIT}",
        "protocol": f"{run.metrics['protocol']}, scored on the NTUH patients",
        "summary": run.metrics["sites"]["ntuh"]["summary"],
    }
    model.save(PRETRAINED_DIR / "doa_net.ckpt")
    write_graphs()
    print(f"Wrote {PRETRAINED_DIR}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA_DIR")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--run", type=Path, default=Path("outputs/pretrained"))
    arguments = parser.parse_intermixed_args()
    quiet_libraries()
    if not (arguments.run / "metrics.json").exists():
        # With this seed, the NTUH patients fall evenly into the folds.
        settings = [
            "experiment=doa_net",
            "label=bis",
            "cv=kfold",
            "cv.folds=3",
            "seed=2",
            "jobs=2",
            *arguments.overrides,
        ]
        train([*settings, f"output_dir={arguments.run}"], cohort(arguments.data))
    if not arguments.overrides:
        ship(Run.open(arguments.run))
