"""Write a recording's features, as a model would get them.

By default the 46 of SDAE-LSTM. Overrides choose others (experiment=NAME), or turn the smoothing off
(features.smoothing=null).
"""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from doa_dl.cli.arguments import add_config_dir, add_reading, check_output, read_options
from doa_dl.errors import warn


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("recording", type=Path, metavar="RECORDING")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.csv")
    add_config_dir(parser)
    add_reading(parser)


def run(arguments: Namespace) -> None:
    import pandas as pd

    from doa_dl.files import write_csv
    from doa_dl.recordings.montage import samples_of
    from doa_dl.recordings.reading import read_file, warn_of_doubts
    from doa_dl.settings.composition import compose, require_only

    check_output(arguments.out, arguments.recording)
    require_only(arguments.overrides, ("experiment", "preprocess", "features", "plugins"), "features")
    method = compose(arguments.overrides, arguments.config_dir).with_plugins_loaded().method
    recording = read_file(arguments.recording, read_options(arguments), with_labels=False)
    warn_of_doubts(recording.source, recording.doubts)

    from doa_dl.features.pipeline import FeaturePipeline

    pipeline = FeaturePipeline.of(replace(method, channels=tuple(samples_of(recording))))
    if arguments.amplifier and pipeline.preprocessing.amplifier is None:
        warn("nothing is converted from that amplifier: name the one to bring it to, as in preprocess.amplifier=ntuh")
    series = pipeline.extract(recording)
    table = pd.DataFrame({"time_s": series.time_s, **dict(zip(pipeline.columns, series.values.T, strict=True))})
    write_csv(arguments.out, table.assign(quality=series.quality))
    print(f"{arguments.out}: {len(table)} windows of {len(pipeline.columns)} features")
