import gc
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

import doa_dl  # noqa: F401 (first, since it turns off the telemetry of libraries that tests import)
from doa_dl.plugins import loading
from doa_dl.plugins.parts import DEFINED
from tests import forked
from tests.helpers import QUICK

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
# Two test processes share two cores.
os.environ["OMP_NUM_THREADS"] = "1"
gc.set_threshold(50_000)  # memory for speed: exporting and plotting make objects by the million


def pytest_collection_finish():
    gc.freeze()  # every library is loaded by now, and each later collection would walk through them all


@pytest.fixture(scope="session", autouse=True)
def private_folders(tmp_path_factory):
    """No test sees the user's cache, downloads, MLflow server or working folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DOA_DL_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("DOA_DL_DATA", str(tmp_path_factory.mktemp("downloads")))
        patch.setenv("NO_PROXY", "127.0.0.1")
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        patch.chdir(tmp_path_factory.mktemp("work"))
        yield


@pytest.fixture(autouse=True)
def no_plugin_left_behind():
    """A class stays known for as long as its process lives, and the next test must not find it."""
    before = dict(DEFINED)
    yield
    for name in list(loading._imported_files):
        loading._forget(name)
    for key in [key for key, part in DEFINED.items() if part.plugin_code and key not in before]:
        del DEFINED[key]


def _real_data(variable):
    if variable not in os.environ:
        pytest.skip(f"needs real recordings: set {variable} to their folder")
    return Path(os.environ[variable])


@pytest.fixture(scope="session")
def ntuh_dir():
    return _real_data("DOA_DL_TEST_NTUH")


@pytest.fixture(scope="session")
def kyoto_dir():
    return _real_data("DOA_DL_TEST_KYOTO")


@pytest.fixture(scope="session")
def awake_dir():
    return _real_data("DOA_DL_TEST_AWAKE")


@pytest.fixture(scope="session")
def ecg_dir():
    return _real_data("DOA_DL_TEST_ECG")


@pytest.fixture(scope="session")
def artefacts_dir():
    return _real_data("DOA_DL_TEST_ARTEFACTS")


@pytest.fixture(scope="session")
def drugs_dir():
    return _real_data("DOA_DL_TEST_DRUGS")


@pytest.fixture(scope="session")
def vital_dir():
    return _real_data("DOA_DL_TEST_VITAL")


@pytest.fixture(scope="session")
def real_case(ntuh_dir):
    from doa_dl.recordings import read_recording

    return read_recording(ntuh_dir / "case22.mat")


@pytest.fixture(scope="session")
def real_windows(real_case):
    """Twelve filtered windows of 10 s at 100 Hz, from awake to deep and back."""
    from doa_dl.preprocess.filters import Preprocessing, preprocess

    eeg_uv, _ = preprocess(real_case.eeg_uv, real_case.sfreq, Preprocessing())
    return eeg_uv[: len(eeg_uv) // 1000 * 1000].reshape(-1, 1000)[3::20].astype(float)


@pytest.fixture(scope="session")
def simulated():
    from doa_dl.recordings import simulate_patient

    return {f"p{number}": simulate_patient(0, number, minutes=14).recording for number in range(3)}


@pytest.fixture(scope="session")
def quick_run(tmp_path_factory):
    """A short, tracked SDAE-LSTM run on simulated BIS."""
    from doa_dl.runs import train

    folder = tmp_path_factory.mktemp("quick")
    tracked = ["tracking.enabled=true", f"tracking.uri={folder}/mlflow.db"]
    return train(
        [*QUICK, *tracked, "report_traces=3", "label=bis", "cv.validation_share=0.3", f"output_dir={folder}/run"]
    )


@pytest.fixture(scope="session")
def real_model(ntuh_dir, tmp_path_factory):
    """SDAE-LSTM fitted briefly on real patients: enough for its index to depend on the EEG as a real one does."""
    from doa_dl.recordings import read_recording
    from doa_dl.runs import train

    patients = {name: read_recording(ntuh_dir / f"{name}.mat") for name in ("case1", "case4", "case13", "case18")}
    settings = ["label=bis", "cv=none", "trainer.max_epochs=8", "tracking.enabled=false", "report_traces=0"]
    return train([*settings, f"output_dir={tmp_path_factory.mktemp('real')}"], patients).path


@pytest.fixture(autouse=True)
def unpainted_reports(request, monkeypatch):
    """A report's figures are still built, but painting them is most of a brief run. Shared runs are painted."""
    if not request.node.get_closest_marker("painted"):
        monkeypatch.setattr("doa_dl.report.plots.data_uri", lambda figure: "data:,")


@pytest.fixture(autouse=True)
def forked_workers(monkeypatch):
    """The plugins' tests start workers as a user's run does, through the command."""
    monkeypatch.setattr("doa_dl.training.workers._CONTEXT", forked.CONTEXT)


@pytest.fixture
def cli(capsys):
    """Run a command in this process, and return its exit status, output and error output."""
    from doa_dl.cli.main import dispatch

    def run(*arguments):
        status = dispatch([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def mlflow_uri():
    """`mlflow.set_tracking_uri`, undone after the test."""
    import mlflow

    yield mlflow.set_tracking_uri
    mlflow.set_tracking_uri(None)
    os.environ.pop("MLFLOW_TRACKING_URI", None)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    browser_path = os.environ.get("DOA_DL_TEST_BROWSER") or shutil.which("chromium")
    if browser_path is None:
        pytest.skip("needs Chromium: put it on the PATH, or set DOA_DL_TEST_BROWSER")
    with sync_playwright() as playwright:
        offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        yield playwright.chromium.launch(executable_path=browser_path, args=offline)


@pytest.fixture
def page(browser):
    page, errors, addresses = browser.new_page(), [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: addresses.append(request.url))
    yield page
    page.close()
    assert not errors
    assert all(address.startswith(("http://127.0.0.1:", "file:", "data:")) for address in addresses)
