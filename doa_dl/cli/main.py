"""The `doa-dl` command."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence

from doa_dl import __version__
from doa_dl.cli import (
    compare,
    demo,
    doctor,
    evaluate,
    explain,
    export,
    features,
    fetch,
    gpu_check,
    inspect,
    monitor,
    predict,
    stress,
    summarise,
    train,
)
from doa_dl.cli.arguments import add_plugin
from doa_dl.errors import MEMORY_ADVICE, UserError, quiet_libraries
from doa_dl.plugins.loading import load_plugins, plugin_errors

COMMANDS = (
    demo,
    train,
    predict,
    summarise,
    evaluate,
    stress,
    features,
    inspect,
    compare,
    explain,
    fetch,
    export,
    monitor,
    doctor,
    gpu_check,
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="doa-dl",
        description="Depth of anaesthesia from frontal EEG. Research software, not a medical device.",
    )
    parser.add_argument("--version", action="version", version=f"doa-dl {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for module in COMMANDS:
        text = module.__doc__ or ""
        command = commands.add_parser(
            module.__name__.rpartition(".")[2].replace("_", "-"),
            help=text.splitlines()[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(command)
        if module not in (fetch, demo, doctor, gpu_check):
            add_plugin(command)
        command.set_defaults(run=module.run)
    return parser


def dispatch(argv: Sequence[str]) -> int:
    parser = build_parser()
    arguments, rest = parser.parse_known_args(argv)
    # argparse takes no more positionals once a flag has come between them.
    if hasattr(arguments, "overrides") and not any(word.startswith("-") for word in rest):
        arguments.overrides += rest
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    try:
        if getattr(arguments, "plugin", None):
            arguments.plugin = load_plugins(arguments.plugin)
        with plugin_errors():
            arguments.run(arguments)
    except UserError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except ModuleNotFoundError as error:
        print(f"error: this needs {error.name}: run `pip install .` in the doa_dl checkout", file=sys.stderr)
        return 1
    except BrokenPipeError:  # the reader has had enough, as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        print(f"error: {error.filename or arguments.command}: {error.strerror or error}", file=sys.stderr)
        return 1
    except MemoryError:
        print(f"error: there is not enough memory: {MEMORY_ADVICE}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0


def main() -> None:
    quiet_libraries()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # µV, or a patient's name, in an ASCII locale
    status = dispatch(sys.argv[1:])
    gc.freeze()  # or Python would search torch and MLflow for cycles as it leaves, which takes seconds
    sys.exit(status)
