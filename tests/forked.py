"""Processes that start with torch and Lightning loaded, which would otherwise take most of a brief run's time."""

import importlib
import multiprocessing
import os
import signal
import sys
import tempfile

from doa_dl.cli.main import main

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["doa_dl.runs.training", "doa_dl.training.workers", "mlflow"])


def start(errors_path, function, *arguments):
    """Call it in its own process, which has this one's environment, and knows nothing else that a test did."""
    process = CONTEXT.Process(target=_call, args=(dict(os.environ), errors_path, function, arguments))
    process.start()
    return process


def run(function, *arguments):
    """The exit status and error output of such a process."""
    with tempfile.NamedTemporaryFile("r") as errors:
        (process := start(errors.name, function, *arguments)).join()
        return process.exitcode, errors.read()


def _call(environment, errors_path, function, arguments):
    os.environ.clear()
    os.environ.update(environment)
    os.dup2(os.open(errors_path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
    function(*arguments)


def command(arguments, killed_at=None):
    """`doa-dl`. `killed_at` is `module:class:function:call`, where it gets SIGKILL."""
    if killed_at:
        _kill_at(*killed_at.split(":"))
    sys.argv = ["doa-dl", *map(str, arguments)]
    main()


def _kill_at(module, owner, name, call):
    """The process kills itself, so that each moment is hit for certain."""
    owner = getattr(importlib.import_module(module), owner) if owner else importlib.import_module(module)
    original, left = getattr(owner, name), iter(range(int(call) - 1))

    def dying(*arguments, **options):
        if next(left, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments, **options)

    setattr(owner, name, dying)
