"""`evaluate`: score a trained model on a cohort."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, cast

import pandas as pd

from doa_dl.cohorts.cohort import Cohort, Entry, Recordings
from doa_dl.cohorts.opening import open_cohort
from doa_dl.data.cases import Case
from doa_dl.data.points import BuiltMethod, PairedRecording, concatenate_points, pair_with_reference
from doa_dl.data.preparation import Preparation, Prepared, prepare_cases
from doa_dl.errors import prefix_errors, require, warn
from doa_dl.inference.opening import load_model
from doa_dl.inference.streamed import ExportedModel
from doa_dl.labels.base import Label, LabelDescription, ahead_suffix, build_label
from doa_dl.locations import model_path
from doa_dl.metrics.rules import SIGNS, direction_between
from doa_dl.plain import Plain
from doa_dl.plugins.loading import load_plugins
from doa_dl.plugins.provenance import missing_plugins, require_plugins, sources_for_workers
from doa_dl.progress import SILENT, Progress
from doa_dl.recordings.montage import options_for
from doa_dl.recordings.recording import Recording
from doa_dl.report.results import Results
from doa_dl.runs.analysis.concluding import score_run, write_results
from doa_dl.runs.analysis.description import describe_run, flag_training_recordings
from doa_dl.runs.finished import Run
from doa_dl.runs.folder import RunFolder, lock_run_folder
from doa_dl.runs.index_tables import IndexTables, holds_index_tables
from doa_dl.runs.tracking.tracker import Tracker
from doa_dl.settings.composition import compose, has_config, key_of, require_only
from doa_dl.settings.method import Method
from doa_dl.settings.run import Settings
from doa_dl.training.workers import Workers

if TYPE_CHECKING:
    from doa_dl.models.trained import TrainedModel

_OVERRIDABLE = (
    "data",
    "label",
    "scoring",
    "transition_min",
    "monitors",
    "output_dir",
    "cache_dir",
    "jobs",
    "threads",
    "report_traces",
    "plugins",
)
_TRACKING = ("tracking.enabled", "tracking.uri", "tracking.experiment")
# Cheap features with which an exported file's windows can be judged, when its own come from an absent plugin.
_STAND_IN = {"extractors": {"detrended_peaks": {"lags_s": [0]}}, "denoisers": None, "smoothing": None}


def evaluate(
    model: str | Path,
    overrides: Sequence[str] = (),
    progress: Progress = SILENT,
    config_dir: str | Path | None = None,
    recordings: Recordings | None = None,
) -> Run:
    """Score a trained model, or another tool's index, on a cohort, as `doa-dl evaluate` does.

    Nothing is fitted. Against a label of another kind than its own, a model gets Pk and a rank correlation, and no MAE.

    Args:
        model: A run's folder, a checkpoint, an `.onnx` file or `"pretrained"`. Or a folder that has a table
            `RECORDING.csv` for each recording, with `time_s` and `index`. That index is taken to be in the unit of the
            label, which is BIS by default. With a `direction` it is scored by ranks.
        overrides: Those of `train` that start with `data`, `label`, `scoring`, `transition_min`, `monitors`,
            `output_dir`, `cache_dir`, `jobs`, `threads`, `report_traces`, `tracking` or `plugins`. The label is the
            model's own, but for what they change. `direction=same` or `direction=opposite` says how the index should
            move with a label of another kind, where the two labels do not say.
        progress: The command's display. By default there is none.
        config_dir: A folder of your own configs.
        recordings: Each patient's recording, or list of recordings. They take the place of `data`, and may also come
            right after `overrides`, as for `train`.

    Returns:
        A run with scores and a report. It flags the recordings that the model was trained on.

    Raises:
        UserError: If no `direction` is known, or none is given for another gas than the model's own.

    Example:
        >>> import tempfile
        >>> from doa_dl.runs import evaluate
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     brief = ["data.patients=2", "data.minutes=5", "tracking.enabled=false"]
        ...     run = evaluate("pretrained", [*brief, f"output_dir={folder}"])
        >>> run.metrics["label"]["title"], run.metrics["simulated"], run.metrics["seen_in_training"]
        ('BIS', True, [])
    """
    require_only(overrides, (*_OVERRIDABLE, *_TRACKING, "direction"), "evaluate")
    if isinstance(progress, Mapping):
        progress, recordings = SILENT, cast(Recordings, progress)
    with evaluating(model, overrides, progress, config_dir, recordings=recordings) as it:
        with Tracker(it.folder) as tracker:
            cases = it.prepared.cases
            paired = [_paired(it, case) for case in progress.track(cases, "predicting", len(cases))]
            points, results = concatenate_points([recording.points for recording in paired]), it.described(cases)
            score_run(results, it.method, cases, points, [recording.bis_missing for recording in paired])
            if not it.has_features:
                results.single_features = {}
            if isinstance(it.model, IndexTables):
                results.cautions += _cautions_of_scale(results, points)
            write_results(it.folder, results, it.method, cases, points, it.has_features)
        if not tracker.finish(results):
            warn("the results are saved, but not all are in MLflow")
    return Run.open(it.folder.path)


def _cautions_of_scale(results: Results, points: pd.DataFrame) -> list[str]:
    """Another tool's index may be on another scale than it is taken to be."""
    summary, index = results.summary, points["index"]
    if summary["pk"].mean < 0.5:
        return ["The index runs against the way that it was taken to. If it is meant to, say so with direction."]
    if results.label.has_states and not results.direction and index.max() <= 1:
        return ["The index lies between 0 and 1, and is scored as BIS. Rescale it, or give direction=same for ranks."]
    return []


def _paired(it: "Evaluation", case: Case) -> PairedRecording:
    method = it.method
    if isinstance(it.model, IndexTables):
        predicted, step_s = it.model.read[case.name]
        method = replace(method, index_step_s=step_s)
    elif isinstance(it.model, ExportedModel) or case.has_spare_channels:
        predicted = it.model.predict(it.loaders[case.name]())
    else:
        predicted = it.model.read(case.cached.series())
    return pair_with_reference(method, case, predicted, it.folder.settings.scoring.scoring, None, not it.direction)


@dataclass(frozen=True)
class Evaluation:
    """A trained model and a cohort that has been read for it, with a folder and workers."""

    model: "TrainedModel | ExportedModel | IndexTables"
    method: BuiltMethod
    trained_on: Label
    direction: str | None  # for a label of another kind than that
    has_features: bool  # False for tables, and for an exported file whose features come from an absent plugin
    cohort: Cohort
    loaders: dict[str, Callable[[], Recording]]  # of each case, as the model takes it
    prepared: Prepared
    folder: RunFolder
    workers: Workers

    def described(self, read: Sequence[Case]) -> Results:
        """With no score yet. `read` are the cases that this very model reads."""
        results = describe_run(self.folder.settings, "evaluation", self.prepared, self.cohort)
        if isinstance(self.model, IndexTables):
            return self._of_tables(self.model, results)
        flag_training_recordings(results, self.model.card, read)
        if not isinstance(self.model, ExportedModel):
            results.parameters = self.model.network.parameter_count
        learnt, scored = self.trained_on.title, self.method.label.title
        if self.direction:
            results.direction, results.index = self.direction, LabelDescription.of(self.trained_on)
        elif learnt.casefold() != scored.casefold():
            learnt = f"the column {learnt}" if self.trained_on.name == "column" else learnt
            results.cautions.append(f"The model learnt {learnt}, and is scored against {scored}.")
        return results

    def _of_tables(self, tables: IndexTables, results: Results) -> Results:
        results.protocol, results.papers = "another tool's index on a cohort", []
        results.cautions += tables.cautions
        if self.direction:
            results.direction, results.index = self.direction, LabelDescription("the tables", "its own unit", False)
        elif not results.label.has_states:
            results.cautions.append(
                f"The index is taken as an estimate of {results.label.axis_title}. If it is another quantity, such as "
                "a depth index, say how it moves with the label: direction=same, or direction=opposite."
            )
        return results


@contextmanager
def evaluating(
    model: str | Path,
    overrides: Sequence[str],
    progress: Progress,
    config_dir: str | Path | None,
    stress: Plain | None = None,
    recordings: Recordings | None = None,
) -> Iterator[Evaluation]:
    """What `evaluate` and `stress` begin with. `stress` has the second's own settings. The run ends with the block."""
    stated = next((one.partition("=")[2] for one in reversed(overrides) if key_of(one) == "direction"), None)
    overrides = [one for one in overrides if key_of(one) != "direction"]
    plugins = load_plugins(compose([one for one in overrides if key_of(one) == "plugins"]).plugins)
    command = "stress" if stress else "evaluate"
    tables = IndexTables(model) if holds_index_tables(model) else None
    require(not (tables and stress), f"{model}: holds tables, and stress needs a model that it can give faulty EEG")
    loaded = tables or load_model(model)
    absent = missing_plugins(loaded.card.get("plugins", []))
    with prefix_errors(model):
        require_plugins(record for record in absent if record["kind"] == "label")
    settings = _settings(loaded.method, overrides, config_dir, recordings is not None)
    settings = settings.changed(name=loaded.card.get("name", "model"), plugins=plugins)
    require(
        not (settings.data.unlabelled or settings.data.unlabelled_path),
        f"{command} fits nothing, so it has no use for unlabelled recordings: data.skip_bad=true leaves them out",
    )
    require(not settings.method.pretrains_alone, f"{command} needs a label to score against, not label=none")
    label, trained_on = build_label(settings.method.label), build_label(loaded.method.label)
    require(
        not stress or _is_one_quantity(trained_on, label),
        f"{model}: gives {trained_on.title}, so stress cannot score it against {label.title}",
    )
    require(stated in (None, *SIGNS), f"direction must be same or opposite, got {stated!r}")
    direction = stated if tables else _direction(trained_on, label, stated, model)
    has_features = not tables and all(record["kind"] == "model" for record in absent)
    read = replace(settings.method, channels=loaded.method.channels)
    read = read if has_features else replace(read, features={**read.features, **_STAND_IN})
    how = replace(Preparation.of(settings), recipe=replace(settings.fit.recipe, method=read), keeps_spare_channels=True)
    cohort = open_cohort(settings.data, recordings)
    # Nothing is fitted, so the settings of a fit are not recorded.
    groups = () if tables else loaded.method.groups()
    record = {key: settings.record[key] for key in (*groups, *_OVERRIDABLE, "name")} | (stress or {})
    record["model_sha256"] = tables.sha256() if tables else hashlib.sha256(model_path(model).read_bytes()).hexdigest()
    record |= {"direction": direction} if direction else {}
    with (
        lock_run_folder(replace(settings, record=record), f"{command}-") as folder,
        Workers(
            settings.jobs, settings.fit.threads, plugins=sources_for_workers(plugins, settings.method.parts)
        ) as workers,
    ):
        prepared = prepare_cases(cohort, how, progress, workers.map)
        if tables:
            limits = None if direction else label.limits
            prepared = prepared._replace(cases=tables.match(prepared.cases, limits, settings.data.skip_bad))
        folder.begin(prepared.cases)
        method = BuiltMethod.of(prepared.method)
        loaders: dict[str, Callable[[], Recording]] = {
            entry.name: partial(_arranged, how, entry) for entry in cohort.entries
        }
        yield Evaluation(
            loaded, method, trained_on, direction, has_features, cohort, loaders, prepared, folder, workers
        )
        folder.update(finished=True)


def _arranged(how: Preparation, entry: Entry) -> Recording:
    return how.arranged(entry.recording())


def _is_one_quantity(gives: Label, label: Label) -> bool:
    """A column may have another heading in another cohort, and a forecast is of the quantity that it forecasts."""
    titles = {own.title.removesuffix(ahead_suffix(own.ahead_s)) for own in (gives, label)}
    return (label.name, label.unit) == (gives.name, gives.unit) and (len(titles) == 1 or label.name == "column")


def _direction(gives: Label, label: Label, stated: str | None, model: str | Path) -> str | None:
    """How the model's index should move with the label. None if it is that very quantity."""
    alike = (label.name, label.unit) == (gives.name, gives.unit)
    require(
        not (stated and alike and label.title == gives.title),
        f"{model}: gives {gives.title} itself, so direction has no use",
    )
    if _is_one_quantity(gives, label) and not stated:
        return None
    known = direction_between(gives.rises_with_depth, label.rises_with_depth)
    refusal = f"{model}: gives {gives.title}, so it cannot be scored against {label.title}"
    # Another gas is more often a slip than a question.
    require(
        stated or (known and not (alike and label.name == "effect_site")),
        f"{refusal} in that unit. To score its ranks, say how it should move with that label: direction=same, or "
        "direction=opposite",
    )
    require(not (stated and known) or stated == known, f"{refusal} with direction={stated}: their direction is {known}")
    return stated or known


def _settings(method: Method, overrides: Sequence[str], config_dir: str | Path | None, in_memory: bool) -> Settings:
    """With the model's own method. Its label holds too, except for what the overrides name."""
    keys = list(map(key_of, overrides))
    if "label" in keys or has_config("label", method.label_name):
        settings = compose([f"label={method.label_name}"] * ("label" not in keys) + list(overrides), config_dir)
        label = dict(settings.method.label)
    else:  # a plugin's, whose config file need not be at hand
        settings = compose(
            [f"++{one.lstrip('+')}" if key_of(one).startswith("label.") else one for one in overrides], config_dir
        )
        label = {"name": method.label_name}
        label |= {key: value for key, value in settings.method.label.items() if f"label.{key}" in keys}
    if label["name"] == method.label_name:
        label |= {key: value for key, value in method.label.items() if f"label.{key}" not in keys}
    data = dict(settings.record["data"])
    if "agent" in data and "data.agent" not in keys:
        data["agent"] = label.get("agent", "any" if settings.data.name == "vitaldb" else None)
    require(
        settings.method.covariates in ((), method.covariates),
        f"data.covariates must be the model's own: {', '.join(method.covariates) or 'none'}",
    )
    data["covariates"] = list(method.covariates) or None
    # Recordings in memory bring their own channels, among which a one-channel model chooses.
    if len(method.channels) > 1 or (method.channels and not (settings.data.reading.wanted or in_memory)):
        data["channels"] = list(options_for(method.channels, settings.data.reading).channels or method.channels)
    settings = settings.changed(data=data)
    return (settings.with_data_in_memory() if in_memory else settings).with_method(replace(method, label=label))
