"""Read a model's index from a stream, as it comes.

SOURCE is a recording to replay, - for standard input, or lsl[:NAME] for a Lab Streaming Layer stream.
"""

import sys
import time
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING

from doa_dl.cli.arguments import MODEL_HELP, add_covariates, add_reading, check_output, covariates_for, read_options
from doa_dl.errors import prefix_errors, require
from doa_dl.training.processes import end_on_any_stop_signal

if TYPE_CHECKING:
    from doa_dl.monitor.board import Board

GENERAL_ANAESTHESIA = (40.0, 60.0)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=MODEL_HELP)
    parser.add_argument("source", metavar="SOURCE")
    parser.add_argument(
        "--out", type=Path, metavar="FILE.csv", help="the log, and FILE_events.csv; default: standard output"
    )
    parser.add_argument("--overwrite", action="store_true", help="let the log of a live source replace a file")
    parser.add_argument("--speed", type=float, default=1.0, metavar="X", help="of a replay; 0 is as fast as it can")
    parser.add_argument("--web", action="store_true", help="serve the live page on loopback, until Ctrl-C")
    parser.add_argument("--port", type=int, help="of that page; default: 8050, or any free port")
    parser.add_argument("--alert", type=float, nargs=2, metavar=("LOW", "HIGH"), help="default for BIS: 40 60")
    add_reading(parser, with_labels=True)
    add_covariates(parser)


def run(arguments: Namespace) -> None:
    from doa_dl.inference.opening import open_model
    from doa_dl.monitor.board import Board
    from doa_dl.monitor.monitor import Monitor
    from doa_dl.monitor.session import Log, run_session
    from doa_dl.monitor.sources import open_source
    from doa_dl.pkpd.covariates import model_inputs
    from doa_dl.recordings.montage import options_for

    out, alert = arguments.out, arguments.alert
    require(alert is None or alert[0] < alert[1], "--alert takes the lower limit first")
    engine = open_model(arguments.model, "stream").engine
    label = engine.card["settings"]["label"] if arguments.web else None
    channels, needed = engine.card.get("channels", []), engine.card.get("covariates", [])
    model_inputs(covariates := covariates_for(arguments, needed), needed)  # before any wait for a stream
    source = open_source(arguments.source, options_for(channels, read_options(arguments)), arguments.speed, label)
    rows = None if len(channels) > 1 else source.channels  # the first are read in the model's order
    with prefix_errors(source.name):
        monitor = Monitor(engine, source.sfreq, arguments.amplifier or source.amplifier, covariates, rows)
    if out:
        check_output(out, Path(arguments.source), Path(arguments.model))
        # A replay can be run again. What a live source said cannot.
        require(
            not (source.live and out.exists() and out.stat().st_size) or arguments.overwrite,
            f"{out}: already holds a log: choose another name, or add --overwrite",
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
        file: IO[str] = sys.stdout
        if out:
            out.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(out.open("w", encoding="utf-8", newline=""))
        run_session(monitor, source, Log(file, monitor.columns), board)
        if board is not None:
            keep_page_up(board)


def keep_page_up(board: "Board") -> None:
    """Until Ctrl-C."""
    board.ended = True
    print("The source has ended. The page stays up until Ctrl-C.", file=sys.stderr, flush=True)
    while True:
        time.sleep(1)
