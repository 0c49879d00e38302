"""Rebuild the shipped model from the NTUH patients, the awake adults and the artefacts that its card lists.

    python -m scripts.build_pretrained DATA_DIR [--run DIR] [KEY=VALUE ...]

DATA_DIR holds the folders ntuh, awake, ecg and artefacts. It cross-validates first, so that the card carries scores. A
finished run in DIR is reused. With overrides it only trains that variant, and ships nothing.
"""

import argparse
import shutil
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
LEADS = (("Fp1", "Fp1-F7", "Fp2-F8"), ("Fp2", "Fp1-F7", "Fp2-F8"))  # each adult lends one of these sets
# Every sixth adult and heart, and the end of the noise, are left to the tests and the card.
UNSEEN_EVERY, TRAINED_NOISE_S, ARTEFACTS_SFREQ = 6, 720, 360
UNSEEN_ADULTS = ADULTS[::UNSEEN_EVERY]
ASSUMED_BIS = 92  # the adults wore no monitor
ADULTS_CREDIT = (
    f"Awake adults, with an assumed BIS of {ASSUMED_BIS}: EEG During Mental Arithmetic Tasks 1.0.0 "
    "(Zyma et al. 2019, Data 4:14; PhysioNet; ODC-By 1.0)."
)
ARTEFACTS_CREDIT = (
    "Artefacts: those adults' ECG; the MIT-BIH Arrhythmia Database (Moody and Mark 2001, IEEE Eng Med Biol 20(3):45) "
    "and the MIT-BIH Noise Stress Test Database (Moody, Muldrow and Mark 1984, Computers in Cardiology 11:381), both "
    "from PhysioNet under ODC-By 1.0."
)
# With this seed, the NTUH patients fall evenly into the folds.
SETTINGS = ["experiment=doa_net", "label=bis", "cv=kfold", "cv.folds=3", "seed=2", "jobs=2", "trainer.max_epochs=210"]


def cohort(data):
    recordings = {f"case{number}": read_recording(data / "ntuh" / f"case{number}.mat") for number in PATIENTS}
    for place, name in enumerate(f"subject{number:02}" for number in ADULTS if number not in UNSEEN_ADULTS):
        leads = [
            read_recording(data / "awake" / f"{name}.edf", channel=lead, amplifier="flat")
            for lead in LEADS[place % len(LEADS)]
        ]
        time_s = np.arange(5, leads[0].duration_s, 5)
        recordings[name] = [replace(lead, tracks={"bis": Track(time_s, 0 * time_s + ASSUMED_BIS)}) for lead in leads]
    return recordings


def write_artefacts(data, folder):
    """Copy those that may be trained on into `folder`."""
    (folder / "ecg").mkdir(parents=True, exist_ok=True)
    for number in sorted(set(ADULTS) - set(UNSEEN_ADULTS)):
        shutil.copyfile(data / "ecg" / f"Subject{number:02}.edf", folder / "ecg" / f"Subject{number:02}.edf")
    with np.load(data / "artefacts" / "hearts.npz") as hearts:
        unseen = sorted(hearts)[::UNSEEN_EVERY]
        np.savez(folder / "hearts.npz", **{name: hearts[name] for name in sorted(hearts) if name not in unseen})
    with np.load(data / "artefacts" / "noise.npz") as noise:
        np.savez(folder / "noise.npz", **{name: noise[name][:, : TRAINED_NOISE_S * ARTEFACTS_SFREQ] for name in noise})


def ship(run):
    """The card gets the scores against real BIS alone. Half precision keeps the package small, and changes no score."""
    model = load_model(run.path)
    for weight in model.network.parameters():
        weight.data = weight.data.half()
    model.card |= {
        "data": "ntuh and awake adults",
        "credit": f"{ntuh.CREDIT} {ADULTS_CREDIT} {ARTEFACTS_CREDIT}",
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
        artefacts = arguments.run.with_name(f"{arguments.run.name}-artefacts")
        write_artefacts(arguments.data, artefacts)
        recorded = [f"faults.artefacts={artefacts}", f"faults.artefacts_sfreq={ARTEFACTS_SFREQ}"]
        train([*SETTINGS, *recorded, *arguments.overrides, f"output_dir={arguments.run}"], cohort(arguments.data))
    if not arguments.overrides:
        ship(Run.open(arguments.run))
