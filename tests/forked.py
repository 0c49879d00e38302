"""Processes that start with torch and Lightning loaded, which would otherwise take most of a brief run's time."""

import importlib
import multiprocessing
import os
import signal
import sys

from doa_dl.cli.main import main

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["doa_dl.runs.training", "doa_dl.runs.jobs.workers", "mlflow"])


def start_command(arguments, errors_path, killed_at=None):
    """Start `doa-dl` in its own process. `killed_at` is `module:class:function:call`, where it gets SIGKILL."""
    process = CONTEXT.Process(target=_command, args=(arguments, dict(os.environ), errors_path, killed_at))
    process.start()
    return process


def _command(arguments, environment, errors_path, killed_at):
    os.environ.clear()
    os.environ.update(environment)
    os.dup2(os.open(errors_path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
    if killed_at:
        _kill_at(*killed_at.split(":"))
    sys.argv = ["doa-dl", *arguments]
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
