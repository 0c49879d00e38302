"""Open the live page on a simulated patient. It needs no file."""

import os
import sys
import webbrowser
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from functools import partial

from doa_dl.cli.monitor import GENERAL_ANAESTHESIA, show_session
from doa_dl.training.processes import end_on_any_stop_signal

_MINUTES = 25


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--speed", type=float, default=10.0, metavar="X", help="times real time (default: 10)")
    parser.add_argument("--port", type=int, help="of the page; default: 8050, or any free port")
    parser.add_argument("--no-browser", action="store_true", help="only print the page's address")


def run(arguments: Namespace) -> None:
    import io

    from doa_dl.monitor.board import Board
    from doa_dl.monitor.log import Log
    from doa_dl.monitor.monitor import Monitor
    from doa_dl.monitor.session import run_session
    from doa_dl.monitor.sources import replay
    from doa_dl.monitor.web import serving
    from doa_dl.recordings.simulation.patient import simulate_patient

    recording = simulate_patient(0, minutes=_MINUTES).recording
    source, monitor = (
        replay(recording, arguments.speed, recording.tracks["bis"]),
        Monitor("pretrained", recording.sfreq),
    )
    board = Board(monitor.card, source, GENERAL_ANAESTHESIA)
    end_on_any_stop_signal()
    with serving(board, arguments.port) as address, suppress(KeyboardInterrupt):
        print(f"Live page: {address}", file=sys.stderr)
        print(
            "The patient is simulated, which is no evidence of accuracy. Ctrl-C ends this.", file=sys.stderr, flush=True
        )
        # With no screen, Python would start a text browser in this terminal.
        has_screen = sys.platform in ("win32", "darwin") or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & set(os.environ)
        if has_screen and not arguments.no_browser:
            webbrowser.open(address)
        log = Log(io.StringIO(), monitor.columns)
        show_session(partial(run_session, monitor, source, log, board), board)
