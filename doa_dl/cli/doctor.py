"""Check this installation: versions, the GPU, folders and extras. Each problem comes with its remedy."""

import importlib
import os
import platform
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from doa_dl import __version__
from doa_dl.errors import UserError, first_line, require
from doa_dl.locations import cache_dir, download_dir

_READING = ("numpy", "scipy", "pandas", "onnxruntime")
_TRAINING = ("torch", "torchaudio", "lightning", "hydra-core", "mlflow", "numba")
_EXTRAS = {
    "lsl": ("pylsl", "Lab Streaming Layer"),
    "mne": ("mne", "the formats of MNE"),
    "optuna": ("hydra-optuna-sweeper", "sweeps with Optuna"),
    "parquet": ("pyarrow", "Parquet files"),
    "slurm": ("submitit", "Slurm"),
    "vital": ("vitaldb", ".vital files"),
    "wfdb": ("wfdb", "WFDB records"),
    "xdf": ("pyxdf", "XDF files"),
}


class _Finding(NamedTuple):
    subject: str
    state: str
    remedy: str = ""
    broken: bool = False  # and not merely absent


def add_arguments(parser: ArgumentParser) -> None:
    pass


def run(arguments: Namespace) -> None:
    print(f"doa-dl {__version__}, Python {platform.python_version()} at {sys.executable}, on {platform.platform()}")
    broken = []
    for title, findings in {
        "Packages": _packages(),
        "GPU": _gpus(),
        "Folders": _folders(),
        "Extras": _extras(),
    }.items():
        print(f"\n{title}")
        for finding in findings:
            print(
                f"  {finding.subject:<12} {finding.state}"
                + f"\n  {'':<12} remedy: {finding.remedy}" * bool(finding.remedy)
            )
            broken += [finding.subject] * finding.broken
    require(not broken, f"these need mending: {', '.join(broken)}")


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _packages() -> Iterator[_Finding]:
    for package in (*_READING, *_TRAINING):
        if version := _version(package):
            yield _Finding(package, version)
        else:
            need = "training needs it" if package in _TRAINING else "every command needs it"
            remedy = "run `pip install .` in the checkout; scripts/doa-dl does that on first use"
            yield _Finding(package, f"not installed: {need}", remedy, package in _READING)


def _gpus() -> Iterator[_Finding]:
    if not (_version("torch") and _version("torchaudio")):
        yield _Finding("none", "not looked for, since torch is not installed")
        return
    try:
        torch = importlib.import_module("torch")
        importlib.import_module("doa_dl.features.spectrum")
    except UserError as error:
        state, _, remedy = str(error).rpartition(": ")
        yield _Finding("torchaudio", state, remedy, True)
        return
    except (ImportError, OSError) as error:
        yield _Finding("torch", f"does not load ({first_line(error)})", "reinstall torch and torchaudio together", True)
        return
    from doa_dl.training.devices import REMEDY, gpu_problem

    for card in range(torch.cuda.device_count()):
        if problem := gpu_problem([card]):
            yield _Finding(f"cuda:{card}", problem, REMEDY, True)
        else:
            yield _Finding(f"cuda:{card}", f"{torch.cuda.get_device_name(card)} starts; `doa-dl gpu-check` tests it")
    if torch.backends.mps.is_available():
        yield _Finding("mps", "Apple's GPU trains the networks; the features are computed on the CPU")
    elif not torch.cuda.device_count():
        build = f"CUDA {torch.version.cuda}" if torch.version.cuda else "the CPU alone"
        remedy = "install NVIDIA's driver" if torch.version.cuda else "install a CUDA build of torch and torchaudio"
        yield _Finding("none", f"torch is built for {build}, and finds no GPU", f"if this machine has one, {remedy}")


def _folders() -> Iterator[_Finding]:
    folders = {
        "cache": (cache_dir(), "set $DOA_DL_CACHE"),
        "downloads": (download_dir(), "set $DOA_DL_DATA"),
        "runs": (Path("outputs"), "start in another folder, or set output_dir and tracking.uri"),
    }
    for subject, (folder, remedy) in folders.items():
        nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
        if nearest.is_dir() and os.access(nearest, os.W_OK):
            yield _Finding(subject, str(folder.absolute()))
        else:
            yield _Finding(subject, f"{folder.absolute()} cannot be written", remedy, True)


def _extras() -> Iterator[_Finding]:
    for extra, (package, use) in _EXTRAS.items():
        if version := _version(package):
            yield _Finding(extra, f"{package} {version}")
        else:
            yield _Finding(extra, f"missing, and needed for {use}", f"run `pip install '.[{extra}]'` in the checkout")
