"""What users wait for, beside another checkout of doa_dl: a streaming step, `predict`, `summarise` and `train`.

    python -m scripts.benchmarks.release OTHER_CHECKOUT NTUH_DIR [step] [predict] [summarise] [train] [fit]

The two take turns, in fresh processes with the same libraries. Each time is the median of its turns.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import yaml

from doa_dl.recordings import read_recording
from tests.helpers import ROOT, write_edf

HOURS, SFREQ = 6, 125
STEP = """
import sys, time, numpy
from doa_dl.monitor import Monitor
monitor, times_s = Monitor("pretrained", 125), []
for second_uv in numpy.load(sys.argv[1])[: 125 * 1500].reshape(-1, 125):
    started = time.perf_counter()
    monitor.push(second_uv)
    times_s.append(time.perf_counter() - started)
print(numpy.median(times_s))
"""


def python(checkout, work, *arguments):
    """Its output, and the seconds that it took. Each checkout has a cache of its own."""
    own = {"PYTHONPATH": str(checkout), "DOA_DL_CACHE": str(work / f"cache{int(checkout == ROOT)}")}
    started = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], cwd=work, env=os.environ | own, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout, time.perf_counter() - started


def step(checkout, work, data):
    return float(python(checkout, work, "-c", STEP, "eeg.npy")[0])


def predict(checkout, work, data):
    return python(checkout, work, "-m", "doa_dl", "predict", "pretrained", "eeg.edf", "--out", "index.csv")[1]


def summarise(checkout, work, data):
    """The CPU time that one more recording of a minute takes."""

    def cpu_s(n_recordings):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "eeg").mkdir()
            for number, eeg_uv in enumerate(np.load(work / "eeg.npy").reshape(-1, 60 * SFREQ)[:n_recordings]):
                np.savez(Path(folder, "eeg", f"p{number}.npz"), eeg_uv=eeg_uv, sfreq=SFREQ)
            before = os.times()
            python(
                checkout, work, "-m", "doa_dl", "summarise", f"{folder}/eeg", "--out", f"{folder}/out", "--jobs", "1"
            )
        return sum(os.times()[2:4]) - sum(before[2:4])

    return (cpu_s(12) - cpu_s(2)) / 10


def train(checkout, work, data):
    with tempfile.TemporaryDirectory() as run:
        command = ["-m", "doa_dl", "train", "data=ntuh", f"data.path={data}"]
        python(checkout, work, *command, "cv=none", "trainer.max_epochs=1", f"output_dir={run}/warm")
        elapsed_s = python(checkout, work, *command, f"output_dir={run}/timed")[1]
        summary = json.loads(Path(run, "timed/metrics.json").read_text())["summary"]
    print(f"  {elapsed_s:.0f} s, MAE {summary['mae']['mean']:.2f}, Pk {summary['pk']['mean']:.3f}", flush=True)
    return elapsed_s


def fit(checkout, work, data):
    """The CPU time of a default fit, from a tenth of its epochs. A run of one epoch gives what is spent besides."""

    def cpu_and_wall_s(epochs):
        with tempfile.TemporaryDirectory() as run:
            command = ["-m", "doa_dl", "train", "experiment=doa_net", "label=bis", "data=ntuh", f"data.path={data}"]
            command += ["cv=none", "report_traces=0", f"trainer.max_epochs={epochs}", f"output_dir={run}/run"]
            before = os.times()
            wall_s = python(checkout, work, *command)[1]
        return np.array([sum(os.times()[2:4]) - sum(before[2:4]), wall_s])

    epochs = yaml.safe_load((checkout / "conf/experiment/doa_net.yaml").read_text())["trainer"]["max_epochs"]
    cpu_and_wall_s(1)  # fills the cache
    cpu_s, wall_s = 10 * (cpu_and_wall_s(1 + epochs // 10) - cpu_and_wall_s(1))
    print(f"  {epochs} epochs: {cpu_s:.0f} s of CPU, {wall_s:.0f} s by the clock", flush=True)
    return cpu_s


def main(other, data, *names):
    data = Path(data).absolute()
    eeg_uv = np.concatenate([read_recording(path).eeg_uv for path in sorted(data.glob("case1*.mat"))])
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "eeg.npy"), eeg_uv := np.resize(eeg_uv, HOURS * 3600 * SFREQ))
        write_edf(Path(folder, "eeg.edf"), {"EEG": (eeg_uv, SFREQ, "uV")})
        for work, turns in ((step, 5), (predict, 5), (summarise, 3), (train, 2), (fit, 1)):
            if not names or work.__name__ in names:
                checkouts = Path(other).absolute(), ROOT.absolute()
                times_s = [[work(checkout, Path(folder), data) for checkout in checkouts] for _ in range(turns)]
                theirs_s, ours_s = np.median(times_s, axis=0)
                print(f"{work.__name__}: {ours_s:.3g} s beside {theirs_s:.3g} s, {theirs_s / ours_s:.1f} times as fast")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 2 else sys.exit(__doc__)
