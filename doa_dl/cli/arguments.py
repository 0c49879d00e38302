"""Arguments that several commands share."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from doa_dl.errors import require
from doa_dl.files import remove_leftovers
from doa_dl.locations import RUN_FILES
from doa_dl.training.processes import free_cores

if TYPE_CHECKING:
    from doa_dl.recordings.options import ReadOptions

MODEL_HELP = "a run's folder, a checkpoint, an .onnx file, pretrained, or runs:/RUN_ID/model in MLflow"
AMPLIFIER_HELP = "ntuh, bis, flat, unknown, or high-pass (Hz), cut-off (Hz) and noise floor (dB) as in 0.5,70,none"
_COVARIATE_FLAGS = {"--age": "YEARS", "--sex": "male|female", "--weight-kg": "KG", "--height-cm": "CM"}


def add_plugin(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--plugin",
        action="append",
        default=[],
        metavar="FILE|MODULE",
        help="import your own models, features, labels or readers; may be repeated",
    )


def add_config_dir(parser: ArgumentParser) -> None:
    parser.add_argument("--config-dir", metavar="DIR", help="a folder of your own configs, such as model/NAME.yaml")


def add_reading(parser: ArgumentParser, with_labels: bool = False) -> None:
    group = parser.add_argument_group("reading a recording (needed only where the file does not say)")
    group.add_argument("--sfreq", type=float, metavar="HZ", help="the sampling rate")
    group.add_argument("--channel", metavar="NAME", help="one channel, a pair such as Fp1-F7, or a sum such as Ch1+Ch2")
    group.add_argument("--channels", metavar="A,B", help="several: those of the model, or spares for a one-channel one")
    group.add_argument("--unit", metavar="uV|mV|V", help="the EEG's unit; overrules the file")
    group.add_argument("--amplifier", metavar="NAME", help=f"{AMPLIFIER_HELP}; overrules the file")
    group.add_argument("--time-column", metavar="NAME", help="the column to believe as the clock, or none")
    group.add_argument("--time-unit", metavar="s|ms|us|min|h|days", help="the unit of a time column")
    group.add_argument("--ignore-columns", metavar="A,B", help="columns or tracks that mean nothing here")
    group.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark in a table")
    group.add_argument("--encoding", metavar="NAME", help="a table's code page, such as cp1252")
    group.add_argument("--date-order", choices=("dmy", "mdy"), help="how to read 01/02/2024")
    if with_labels:
        group.add_argument("--labels", metavar="FILE", help="a file of labels; default: one named after the recording")
        group.add_argument("--events", metavar="FILE", help="a table of events; default: NAME_events.csv beside it")
        group.add_argument("--doses", metavar="FILE", help="a table of doses; default: NAME_doses.csv")
        group.add_argument("--label-time-unit", metavar="UNIT", help="the unit of those files' time columns")
        group.add_argument("--label-offset-s", type=float, metavar="S", help="added to the time of every label")
        group.add_argument("--start", metavar="TIME", help="when the EEG began, on the labels' clock")


def add_jobs(parser: ArgumentParser) -> None:
    parser.add_argument("--jobs", type=int, metavar="N", help="recordings at a time (default: one a core, up to 4)")


def jobs_of(arguments: Namespace) -> int:
    return min(4, free_cores()) if arguments.jobs is None else arguments.jobs


def add_covariates(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the patient (needed only by a model that was trained with data.covariates)")
    for flag, metavar in _COVARIATE_FLAGS.items():
        group.add_argument(flag, metavar=metavar)


def covariates_for(arguments: Namespace, needed: Sequence[str]) -> dict[str, str]:
    """Those that the flags give, each of which the model must read."""
    given = {}
    for flag in _COVARIATE_FLAGS:
        if (value := getattr(arguments, name := flag[2:].replace("-", "_"))) is not None:
            require(name in needed, f"{flag} has no use: this model does not read the patient's {name}")
            given[name] = value
    return given


def read_options(arguments: Namespace) -> "ReadOptions":
    from doa_dl.recordings.options import ReadOptions

    return ReadOptions().updated(vars(arguments))


def check_output(out: Path, *inputs: Path) -> None:
    """Refuse, before any work is done, an output that cannot be written or would destroy an input.

    What a killed attempt left of it is deleted.
    """
    require(not out.is_dir(), f"{out}: is a folder; give a file's name")
    require(
        not (out.name in RUN_FILES and out.with_name("run.json").exists()),
        f"{out}: belongs to a run, and is never overwritten",
    )
    for path in inputs:
        require(
            not (out.exists() and path.exists() and out.samefile(path)),
            f"{out}: is an input of this command, and is never overwritten",
        )
    remove_leftovers(out.parent, out.name)
