"""DOSE-I, from a local imitation of Zenodo with simulated patients in its layout."""

import hashlib
import io
import json
import zipfile

import numpy as np
import pandas as pd

from doa_dl.recordings import read_recording, simulate_patient
from tests.helpers import BRIEF


def as_published(recording):
    """The EEG moves to the odd rows part of the way through."""
    count = len(recording.eeg_uv)
    rows = 2 * np.arange(count) + (np.arange(count) > 5000)
    table = pd.DataFrame({"Time": pd.date_range("2022-01-01", periods=2 * count, freq="4ms"), "Intellivue/RESP": 1})
    table.loc[rows, "Intellivue/EEG_1"] = recording.eeg_uv.round(2)
    table.loc[rows, "Intellivue/EEG_2"] = -recording.eeg_uv.round(2)
    table.loc[[0, 250 * 100, 250 * 250], ["SOC", "MOAAS"]] = [[1, 5], [0, 1], [1, 4]]
    return table.to_csv(index=False)


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def test_from_the_download_to_a_run_on_responsiveness(server, cli, tmp_path):
    recordings = {f"10-00{n}": simulate_patient(0, n, minutes=5, sfreq=125).recording for n in (3, 4, 7)}
    archives = {
        "data.zip": zipped({f"data/{name}.csv": as_published(one) for name, one in recordings.items()} | {"../x": ""}),
        "static.zip": zipped({"static/DOSE-I_static_data.csv": "ID,age,ASA\n3,50,1\n4,61,2\n7,72,2\n"}),
    }
    listed = [
        {"key": name, "checksum": f"md5:{hashlib.md5(data).hexdigest()}", "links": {"self": f"{server.url}/{name}"}}
        for name, data in archives.items()
    ]
    server.files |= {f"/{name}": data for name, data in archives.items()}
    server.files["/record"] = json.dumps({"files": listed}).encode()
    assert "3 recordings" in cli("fetch", "dose-i", "--url", f"{server.url}/record")[1]
    assert [path.name for path in (tmp_path / "data").iterdir()] == ["dose_i"]

    read = read_recording(tmp_path / "data" / "dose_i" / "10-004.csv.gz", channels=["EEG_1", "EEG_2"])
    np.testing.assert_allclose(
        [read.eeg_uv, -read.further_eeg_uv["EEG_2"]], [recordings["10-004"].eeg_uv] * 2, atol=0.006
    )
    assert (read.sfreq, list(read.events), read.unused) == (
        125,
        [(100, "LOC"), (250, "ROC")],
        ("column Intellivue/RESP",),
    )
    assert read.tracks["MOAAS"].values.tolist() == [5, 1, 4]

    settings = ["data=dose_i", "experiment=spectral_entropy", "data.covariates=[age]", f"output_dir={tmp_path / 'run'}"]
    assert cli("train", *settings, *BRIEF)[0] == 0
    metrics = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert (metrics["label"]["title"], list(metrics["patients"])) == ("responsiveness", list(recordings))
