"""Make .venv hold this checkout and what a command needs, on any system. It does nothing if that is already so.

    python scripts/install.py [light | formats | full | dev]
    python scripts/install.py --for COMMAND [ARGUMENT...]

It runs before anything is installed, and so uses the standard library alone.
"""

import os
import subprocess
import sys
import zlib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
BIN = VENV / ("Scripts" if sys.platform == "win32" else "bin")
LOCK = ROOT / "constraints.txt"
FORMATS = ["lsl", "mne", "parquet", "vital", "wfdb", "xdf"]
# Each holds the ones before it.
LEVELS = {
    "light": "about a minute, and under 600 MB",
    "formats": "about a minute, and 200 MB more",
    "full": "some minutes, and about 7 GB",
    "dev": "some minutes, and about 8 GB",
}
LIGHT_ENDINGS = (".edf", ".bdf", ".rec", ".csv", ".tsv", ".txt", ".gz", ".xlsx", ".mat", ".npy", ".npz", ".r2a", ".r4a")
OTHER_ENDINGS = (".onnx", ".html", ".png", ".pdf", ".svg", ".spa", ".h_a", ".t_a", ".json", ".md", "")


def level_for(arguments):
    """The least that `doa-dl ARGUMENTS` needs."""
    command, *rest = arguments or ["--help"]
    if command in ("demo", "doctor") or command.startswith("-") or {"-h", "--help"} & set(rest):
        return "light"
    if command == "fetch":
        return "formats"
    exported = any(word == "pretrained" or word.lower().endswith(".onnx") for word in rest)
    exported |= command == "summarise" and not any(word.startswith("--model") for word in rest)
    needs_no_torch = command == "inspect" or (command in ("monitor", "predict", "summarise") and exported)
    if not needs_no_torch or any(word.startswith("--plugin") for word in rest):
        return "full"
    paths = [Path(word) for word in rest if os.path.exists(word)]  # noqa: PTH110 (which raises for no odd word)
    files = (file for path in paths for file in ((path, *path.rglob("*")) if path.is_dir() else [path]))
    # A manifest that is given by itself may name files of any format.
    plain = (
        file.suffix.lower() in LIGHT_ENDINGS + OTHER_ENDINGS
        and not file.name.lower().endswith(".fif.gz")
        and not (file in paths and file.name.lower().endswith("manifest.csv"))
        for file in files
    )
    return "light" if all(plain) else "formats"


def requirements(level):
    """The arguments of each call of the installer."""
    import tomllib

    if level in ("full", "dev"):
        return [["--editable", f".[{','.join([*FORMATS, 'slurm', *['dev'] * (level == 'dev')])}]"]]
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    further = [package for extra in FORMATS for package in extras[extra]] * (level == "formats")
    return [["--requirement", "requirements-light.txt", *further], ["--no-deps", "--editable", "."]]


def succeeds(command, log):
    with log.open("a", encoding="utf-8") as file:
        # Standard input may be a monitor's EEG.
        done = subprocess.run(command, cwd=ROOT, stdin=subprocess.DEVNULL, stdout=file, stderr=subprocess.STDOUT)
    return done.returncode == 0


def installers(level, log):
    """The quickest first. uv does not read pip's settings, and so knows of no mirror and no local wheels."""
    python = str(BIN / "python")
    # Python compiles what it imports and keeps the result, unless it has been told not to.
    compiles = sys.dont_write_bytecode
    pip = [python, "-m", "pip", "install", "--compile" if compiles else "--no-compile"]
    settings = subprocess.run([python, "-m", "pip", "config", "list"], capture_output=True, text=True).stdout
    suits_uv = ".index-url" not in settings and (level in ("light", "formats") or "find-links" not in settings)
    if suits_uv and succeeds([*pip, "--constraint", str(LOCK), "uv"], log):
        uv = [python, "-m", "uv", "pip", "install", "--python", python]
        yield [*uv, *["--compile-bytecode"] * compiles, "--constraint", LOCK.name]
    yield [*pip, "--constraint", LOCK.name]
    print("The tested versions do not all install here, so the newest that fit are taken", file=sys.stderr)
    yield pip


def install(level):
    sources = (ROOT / "pyproject.toml", ROOT / "requirements-light.txt", ROOT / "requirements-monitor.txt", LOCK)
    wanted = f"{ROOT} {zlib.crc32(b''.join(path.read_bytes() for path in sources))}"
    stamps, place = [VENV / f".installed-{name}" for name in LEVELS], list(LEVELS).index(level)
    if any(stamp.exists() and stamp.read_text("utf-8") == wanted for stamp in stamps[place:]):
        return
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("error: doa_dl needs Python 3.11 or newer; name one with PYTHON=...")
    print(f"Installing into {VENV} (the first time: {LEVELS[level]})", file=sys.stderr)
    if not any(BIN.glob("pip*")) and subprocess.run([sys.executable, "-m", "venv", VENV]).returncode:
        sys.exit("error: Python cannot make a virtual environment; on Debian and Ubuntu, install python3-venv")
    log = VENV / "install.log"
    log.write_text("")
    for installer in installers(level, log):
        if all(succeeds([*installer, *arguments], log) for arguments in requirements(level)):
            stamps[place].write_text(wanted, "utf-8")
            return
    print(*log.read_text("utf-8", "replace").splitlines()[-20:], sep="\n", file=sys.stderr)
    sys.exit(f"error: the install failed; {log} has all of its output")


if __name__ == "__main__":
    chosen = level_for(sys.argv[2:]) if sys.argv[1:2] == ["--for"] else " ".join(sys.argv[1:]) or "full"
    if chosen not in LEVELS:
        sys.exit(__doc__)
    install(chosen)
