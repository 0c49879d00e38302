"""Read a model's index from a stream, as it comes.

SOURCE is a recording to replay, - for standard input, or lsl[:NAME] for a Lab Streaming Layer stream.
"""

import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from doa_dl.cli.arguments import MODEL_HELP, add_covariates, add_reading, check_output, covariates_for, read_options
from doa_dl.errors import prefix_errors, require, warn
from doa_dl.training.processes import end_on_any_stop_signal

if TYPE_CHECKING:
    from doa_dl.monitor.board import Board
    from doa_dl.monitor.log import Log

GENERAL_ANAESTHESIA = (40.0, 60.0)
_PAGE_FLAGS = ("port", "alert")
_LABEL_FLAGS = ("labels", "events", "doses", "label_time_unit", "label_offset_s", "start")
_TABLE_FLAGS = ("decimal", "encoding", "date_order")
_COLUMN_FLAGS = ("time_column", "time_unit", "ignore_columns")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=MODEL_HELP)
    parser.add_argument("source", metavar="SOURCE")
    parser.add_argument(
        "--out", type=Path, metavar="FILE.csv", help="the log, and FILE_events.csv; default: standard output"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="let a live source take the name of a log, which is kept under another"
    )
    parser.add_argument("--speed", type=float, metavar="X", help="of a replay (default: 1); 0 is as fast as it can")
    parser.add_argument("--web", action="store_true", help="serve the live page on loopback, until Ctrl-C")
    parser.add_argument("--port", type=int, help="of that page; default: 8050, or any free port")
    parser.add_argument("--alert", type=float, nargs=2, metavar=("LOW", "HIGH"), help="default for BIS: 40 60")
    add_reading(parser, with_labels=True)
    add_covariates(parser)


def run(arguments: Namespace) -> None:
    from doa_dl.inference.opening import open_model
    from doa_dl.monitor.board import Board
    from doa_dl.monitor.log import Log, holds_readings, log_file
    from doa_dl.monitor.monitor import Monitor
    from doa_dl.monitor.session import run_session
    from doa_dl.monitor.sources import open_source
    from doa_dl.pkpd.covariates import model_inputs
    from doa_dl.recordings.montage import options_for

    out, alert = arguments.out, arguments.alert
    require(alert is None or alert[0] < alert[1], "--alert takes the lower limit first")
    engine = open_model(arguments.model, "stream").engine
    label = engine.card["settings"]["label"] if arguments.web else None
    channels, needed = engine.card.get("channels", []), engine.card.get("covariates", [])
    model_inputs(covariates := covariates_for(arguments, needed), needed)  # before any wait for a stream
    speed = 1.0 if arguments.speed is None else arguments.speed
    source = open_source(arguments.source, options_for(channels, read_options(arguments)), speed, label)
    rows = None if len(channels) > 1 else source.channels  # the first are read in the model's order
    with prefix_errors(source.name):
        monitor = Monitor(engine, source.sfreq, arguments.amplifier or source.amplifier, covariates, rows)
    if out:
        check_output(out, Path(arguments.source), Path(arguments.model))
        # The usual cause is a command that was recalled for the next patient, who should have a name of their own.
        require(
            not (source.live and holds_readings(out)) or arguments.overwrite,
            f"{out}: already holds a log: choose another name, or add --overwrite to have that log renamed",
        )

    end_on_any_stop_signal()
    with ExitStack() as stack, suppress(KeyboardInterrupt):  # Ctrl-C is how a session normally ends
        board = None
        if arguments.web:
            from doa_dl.monitor.web import serving

            alert = alert or (GENERAL_ANAESTHESIA if engine.card["label"]["has_states"] else None)
            board = Board(engine.card, source, alert, monitor.amplifier, out)
            print(f"Live page: {stack.enter_context(serving(board, arguments.port))}", file=sys.stderr, flush=True)
        if engine.card["training"].get("simulated"):
            print("The model was trained on simulated data: its index says nothing about a patient.", file=sys.stderr)
        _warn_of_idle_flags(arguments)
        log = Log(stack.enter_context(log_file(out)), monitor.columns)
        stack.callback(_say_what_was_saved, out, log, board)
        if board is None:
            run_session(monitor, source, log, None)
        else:
            show_session(partial(run_session, monitor, source, log, board), board)


def show_session(session: Callable[[], None], board: "Board") -> None:
    """Run a session, and keep its page up until Ctrl-C. The page is then told that this was meant."""
    try:
        session()
        board.ended = True
        print("The source has ended. The page stays up until Ctrl-C.", file=sys.stderr, flush=True)
        while True:
            time.sleep(1)
    except KeyboardInterrupt:
        board.stop()


def _warn_of_idle_flags(arguments: Namespace) -> None:
    for names, reason in _idle_flags(arguments):
        for name in names:
            value = getattr(arguments, name)
            if value is not None and value is not False:
                warn(f"--{name.replace('_', '-')} has no effect {reason}")


def _idle_flags(arguments: Namespace) -> Iterator[tuple[Sequence[str], str]]:
    """The flags that this session has no use for, and why."""
    from doa_dl.monitor.sources import is_live
    from doa_dl.recordings.formats.arrays import SUFFIXES as ARRAY_SUFFIXES
    from doa_dl.recordings.label_files import is_table

    if not arguments.web:
        yield _PAGE_FLAGS, "without --web"
    if is_live(arguments.source):
        yield ("speed", *_LABEL_FLAGS), "on a live source"
        if not arguments.out:
            yield ["overwrite"], "without --out"
        if arguments.source == "-":
            yield ["date_order"], "on standard input, whose dates are not read"
        else:
            yield (*_TABLE_FLAGS, *_COLUMN_FLAGS), "on a stream of Lab Streaming Layer"
        return
    yield ["overwrite"], "on a replay, which always keeps an earlier log under another name"
    path = Path(arguments.source)
    if not arguments.web:
        yield _LABEL_FLAGS, "without --web, since the log holds no labels"
    if not (is_table(path) or arguments.web):
        yield _TABLE_FLAGS, f"on a {path.suffix} file"
    if not is_table(path):
        yield ["time_column"], f"on a {path.suffix} file"
    if not (is_table(path) or path.suffix.lower() in ARRAY_SUFFIXES):
        yield ["time_unit"], f"on a {path.suffix} file"


def _say_what_was_saved(out: Path | None, log: "Log", board: "Board | None") -> None:
    from doa_dl.report.formatting import counted

    readings = counted(log.n_rows, "reading")
    marks = board.marks.all if board else []
    events = counted(len(marks), "marked event")
    if out is None:
        lost = f", and the page had {events}" if marks else ""
        print(f"No file was saved, for want of --out: {readings} went to standard output{lost}.", file=sys.stderr)
        return
    print(f"Saved {readings} in {out.absolute()}", file=sys.stderr)
    if board and board.marks.path and marks:
        print(f"Saved {events} in {board.marks.path.absolute()}", file=sys.stderr)
