"""Make the pictures of the docs from simulated patients: python -m scripts.pictures. It needs Chromium."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from playwright.sync_api import sync_playwright

from doa_dl.recordings import Recording, simulate_patient
from doa_dl.recordings.montage import samples_of
from doa_dl.runs import summarise

DOCS = Path(__file__).parents[1] / "docs"


def write(recording: Recording, stem: Path) -> Path:
    eeg = pd.DataFrame({f"{name} (uV)": eeg_uv for name, eeg_uv in samples_of(recording).items()})
    eeg.assign(time_s=eeg.index / recording.sfreq).to_csv(path := stem.with_suffix(".csv"), index=False)
    labels = {name: pd.Series(track.values, track.time_s) for name, track in recording.tracks.items()}
    pd.DataFrame(labels).sort_index().to_csv(f"{stem}_labels.csv", index_label="time_s")
    events = [event for event in recording.events if event[1] in ("LOR", "ROR")]
    pd.DataFrame(events, columns=["time_s", "event"]).to_csv(f"{stem}_events.csv", index=False)
    return path


def main(folder: Path) -> None:
    write(simulate_patient(0, minutes=34, channels=["Fp1", "Fp2"]).recording, folder / "simulated patient")
    summary = summarise(folder, folder / "summary", channel="Fp1", from_="LOR", to="ROR")
    shutil.copy(summary.path / "figures" / "cases" / "simulated_patient.png", DOCS / "case.png")
    command = [sys.executable, "-m", "doa_dl", "demo", "--no-browser", "--speed", "60"]
    with (
        sync_playwright() as playwright,
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as monitor,
    ):
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        page.goto(next(line for line in monitor.stderr or () if "Live page" in line).split()[-1])
        page.wait_for_selector("#clock:text-matches('^2[3-4]:')", timeout=90_000)
        page.screenshot(path=DOCS / "monitor.png")
        monitor.terminate()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
