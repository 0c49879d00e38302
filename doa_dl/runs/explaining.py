"""`explain`: what a run's models lean on, judged on the patients that each was tested on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from omegaconf import OmegaConf

from doa_dl.cohorts.cohort import Recordings
from doa_dl.cohorts.opening import open_cohort
from doa_dl.data.cases import Case
from doa_dl.data.points import BuiltMethod, pair_with_reference
from doa_dl.data.preparation import Preparation, prepare_cases
from doa_dl.errors import UserError, did_you_mean, first_line, prefix_errors, require
from doa_dl.files import files_like, remove, require_free, write_csv
from doa_dl.metrics.significance import mean_with_interval
from doa_dl.models import ablation
from doa_dl.models.trained import TrainedModel
from doa_dl.progress import SILENT, Progress
from doa_dl.report import importance_plots, journal
from doa_dl.report.results import Results
from doa_dl.runs.finished import Run, results_of
from doa_dl.settings.composition import compose, has_config, key_of, require_only
from doa_dl.settings.run import Settings

_FILES = [f"{stem}.{kind}" for stem in ("importance", "groups", "course") for kind in ("csv", *journal.KINDS)]
_IN_COURSE = 6


@dataclass(frozen=True)
class Explanation:
    """What `explain` gives.

    Attributes:
        path: The folder with its tables and figures.
        importance: `importance.csv`: for each `input`, the `mae_increase` without it, and the `low` and `high` ends of
            its 95% interval over patients. The greatest comes first.
        groups: `groups.csv`: the same for each `group` of inputs.
        mae: That of the models with all their inputs.
        cautions: Those of the run.
    """

    path: Path
    importance: pd.DataFrame
    groups: pd.DataFrame
    mae: float
    cautions: list[str]


class _Test(NamedTuple):
    """A recording, and a model that was not trained on its patient."""

    case: Case
    model: TrainedModel


def explain(
    run_dir: str | Path,
    out: str | Path,
    recording: str | None = None,
    overrides: Sequence[str] = (),
    recordings: Recordings | None = None,
    overwrite: bool = False,
    progress: Progress = SILENT,
) -> Explanation:
    """Measure how much worse a run's models get without each input, as `doa-dl explain` does.

    An input is taken away by holding it at its mean over the training patients, and a waveform's band by a filter.
    Nothing is fitted again, so this says what these models lean on, and not what a model would need.

    Args:
        run_dir: Of a cross-validated run. Its recordings are read again, and must be the same.
        out: The folder for the tables and figures.
        recording: The one whose course is drawn. By default, the first.
        overrides: Those of `train` that start with `data` or `cache_dir`, such as `data.path` after a move.
        recordings: For a run on recordings in memory: the same ones.
        overwrite: Replace an earlier explanation in `out`.
        progress: The command's display. By default there is none.

    Returns:
        The tables.

    Raises:
        UserError: If the run tested nobody, or its recordings have gone or changed.

    Example:
        >>> import tempfile
        >>> from doa_dl.runs import explain, train
        >>> brief = ["data.patients=2", "data.minutes=8", "tracking.enabled=false", "report_traces=0"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     run = train(["model=linear", *brief, f"output_dir={folder}/run"])
        ...     list(explain(run.path, f"{folder}/why").importance)
        ['input', 'mae_increase', 'low', 'high', 'patients']
    """
    require_only(overrides, ("data", "cache_dir"), "explain")
    run, out = Run.open(run_dir), Path(out)
    results = results_of(run)
    require(
        results.scores and results.folds and results.split != "leaky_epochs",
        f"{run.path}: has no folds that were tested on other patients: explain needs a run of train with such a cv",
    )
    names = [item["recording"] for item in results.cohort.recordings]
    recording = names[0] if recording is None else recording
    require(recording in names, f"{run.path}: has no recording {recording}{did_you_mean(recording, names)}")
    require_free(out, _FILES, overwrite)

    tests = list(_tests_of(run, results, _settings_of(run, overrides, recordings is not None), recordings, progress))
    errors = [_summed_errors(test, results.scoring) for test in progress.track(tests, "explaining", len(tests))]
    sums = pd.DataFrame(errors).groupby([test.case.patient for test in tests]).sum(min_count=1)
    maes = sums.div(sums.pop(("points", "")), axis=0)
    whole = maes.pop(("whole", ""))
    importance, groups = (_ranked(maes, whole, kind) for kind in ("input", "group"))

    for path in files_like(out, _FILES):
        remove(path)
    title = results.name + " (simulated data)" * results.simulated
    for stem, table in (("importance", importance), ("groups", groups)):
        write_csv(out / f"{stem}.csv", table)
        if len(table):
            journal.save(partial(importance_plots.importance, table, results.label, title), out / stem)
    test = next(test for test in tests if test.case.name == recording)
    course = _course(test, list(importance["input"][:_IN_COURSE]))
    write_csv(out / "course.csv", course)
    points = pair_with_reference(BuiltMethod.of(test.model.method), test.case, course[["time_s", "index"]], "common")
    draw = partial(importance_plots.course, course, points.points, results.label, f"{recording}, read by {title}")
    journal.save(draw, out / "course")
    return Explanation(out, importance, groups, float(whole.mean()), results.cautions)


def _settings_of(run: Run, overrides: Sequence[str], in_memory: bool) -> Settings:
    """Today's defaults, with the run's own data but for what the `overrides` name."""
    path = run.path / "config.yaml"
    try:
        stored = OmegaConf.to_container(OmegaConf.load(path), resolve=False)
        assert isinstance(stored, dict)
        data = dict(stored["data"])
    except Exception as error:  # whatever is wrong with it
        raise UserError(f"{path}: is missing, or no longer as doa_dl wrote it ({first_line(error)})") from error
    keys = set(map(key_of, overrides))
    require(
        in_memory or data["name"] != "in_memory" or "data" in keys,
        f"{run.path}: was trained on recordings in memory, so give the same ones to doa_dl.runs.explain",
    )
    is_built_in = has_config("data", data["name"])
    # A config of the user's own need not be at hand, and takes the keys of a cohort.
    settings = compose([f"data={data['name'] if is_built_in else 'cohort'}", *overrides])
    if "data" not in keys:
        given = {key: value for key, value in settings.record["data"].items() if f"data.{key}" in keys}
        settings = settings.changed(data=(settings.record["data"] if is_built_in else {}) | data | given)
    if "cache_dir" not in keys:
        settings = settings.changed(cache_dir=stored.get("cache_dir"))
    return settings.with_data_in_memory() if in_memory else settings


def _tests_of(
    run: Run, results: Results, settings: Settings, recordings: Recordings | None, progress: Progress
) -> Iterator[_Test]:
    """After a search, the folds may differ in their features, so each model's own are made."""
    path = settings.data.path
    require(
        recordings is not None or path is None or Path(path).expanduser().exists(),
        f"{run.path}: its recordings are no longer at {path}: give data.path=FOLDER",
    )
    cohort = open_cohort(settings.data, recordings)
    cohort = replace(cohort, entries=[entry for entry in cohort.entries if entry.labelled])
    prepared: dict[str, dict[str, Case]] = {}
    for fold in results.folds or ():
        if not fold.test:  # the final fit
            continue
        model = TrainedModel.load(run.path / "folds" / fold.name / "model.ckpt")
        key = repr(replace(model.method, model={}))
        if key not in prepared:
            recipe = replace(settings.fit.recipe, method=model.method)
            how = replace(Preparation.of(settings), recipe=recipe, keeps_rate=True, skip_bad=True, monitors=())
            cases = prepare_cases(cohort, how, progress, map).cases
            prepared[key] = {case.identity()["eeg_sha256"]: case for case in cases}
        for item in results.cohort.recordings:
            if item["patient"] in fold.test:
                with prefix_errors(run.path):
                    yield _Test(_same_case(item, prepared[key]), model)


def _same_case(item: dict[str, str], by_digest: dict[str, Case]) -> Case:
    name, case = item["recording"], by_digest.get(item["eeg_sha256"])
    if case is None:
        raise UserError(f"its recording {name} has gone or changed: if it was moved, give data.path")
    same_labels = item.get("reference_sha256") in (None, case.identity().get("reference_sha256"))
    require(same_labels, f"the labels of its recording {name} have changed since")
    return replace(case, name=name, patient=item["patient"])


def _summed_errors(test: _Test, scoring: str) -> dict[tuple[str, str], float]:
    """The number of points, and the sum of the absolute errors on them: with all inputs, and without each."""
    case, model = test
    series = case.cached.series()
    index = model.read(series)["index"].to_numpy()
    # Pairing the rows' numbers tells which row each point takes.
    numbers = pd.DataFrame({"time_s": series.time_s, "index": np.where(np.isnan(index), np.nan, np.arange(len(index)))})
    points = pair_with_reference(BuiltMethod.of(model.method), case, numbers, scoring, None, False).points
    points = points.dropna(subset="index")
    rows, reference = points["index"].to_numpy(int), points["reference"].to_numpy()

    sums = {("points", ""): float(len(rows)), ("whole", ""): float(np.abs(index[rows] - reference).sum())}
    for kind, named in zip(("input", "group"), ablation.inputs_of(model), strict=True):
        for name, inputs in named.items():
            without = ablation.index_without(model, series, inputs) if ablation.is_read(model, inputs.places) else index
            sums[kind, name] = float(np.abs(without[rows] - reference).sum())
    return sums


def _ranked(maes: pd.DataFrame, whole: pd.Series, kind: str) -> pd.DataFrame:
    rows = []
    for (own_kind, name), without in maes.items():
        if own_kind == kind:
            increase = mean_with_interval(without - whole)
            rows.append((name, increase.mean, increase.low, increase.high, increase.patients))
    table = pd.DataFrame(rows, columns=[kind, "mae_increase", "low", "high", "patients"])
    return table.sort_values("mae_increase", ascending=False, kind="stable", ignore_index=True)


def _course(test: _Test, names: list[str]) -> pd.DataFrame:
    """The index at each step, and how much higher it is than without each of these inputs."""
    series, inputs = test.case.cached.series(), ablation.inputs_of(test.model)[0]
    table = test.model.read(series)[["time_s", "index"]]
    moved = {
        name: (table["index"] - ablation.index_without(test.model, series, inputs[name])).round(4)
        for name in names
        if name in inputs
    }
    return table.join(pd.DataFrame(moved), rsuffix="_input")
