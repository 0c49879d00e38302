"""Write a checkpoint as one ONNX file, from EEG samples to index."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from doa_dl.cli.arguments import AMPLIFIER_HELP, check_output


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a run's folder, a checkpoint, or pretrained")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.onnx")
    parser.add_argument("--sfreq", type=int, metavar="HZ", help="put the resampler for this device's rate inside too")
    parser.add_argument("--amplifier", metavar="NAME", help=f"the device's: {AMPLIFIER_HELP}")
    parser.add_argument("--mlflow", action="store_true", help="also log it to the run's MLflow run")


def run(arguments: Namespace) -> None:
    from doa_dl.inference.engine import lowest_runtime
    from doa_dl.runs.exporting import export

    check_output(arguments.out)
    difference = export(arguments.model, arguments.out, arguments.sfreq, arguments.mlflow, arguments.amplifier)
    size_kb = arguments.out.stat().st_size / 1000
    print(f"{arguments.out}: {size_kb:.0f} kB, within {difference:.2g} of the checkpoint in its self-check")
    print(f"It needs ONNX Runtime {lowest_runtime(arguments.out.read_bytes())} or newer.")
