"""`evaluate`: score a trained model on a cohort."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from doa_dl.cohorts.cohort import Cohort
from doa_dl.data.cache import cache_dir_of
from doa_dl.data.cases import Case, prepare_cases
from doa_dl.datasets.sources import open_cohort
from doa_dl.errors import prefix_errors, require
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.labels.base import Label, ahead_suffix, build_label, described
from doa_dl.locations import model_path
from doa_dl.metrics.rules import SIGNS, direction_between
from doa_dl.models.checkpoint_format import early_s_of
from doa_dl.monitor.models import ExportedModel
from doa_dl.plugins.loading import load_plugins
from doa_dl.plugins.provenance import missing_plugins, require_plugins, sources_for_workers
from doa_dl.progress import SILENT, Progress
from doa_dl.runs.folder import RunFolder, lock_run_folder
from doa_dl.runs.loading import load_model
from doa_dl.runs.workers import Workers
from doa_dl.scoring import results
from doa_dl.scoring.finished_run import Run
from doa_dl.scoring.points import concatenate_points, pair_with_reference
from doa_dl.settings import Config
from doa_dl.settings.composition import compose, has_config, key_of, require_only

if TYPE_CHECKING:
    from doa_dl.training.checkpoint import TrainedModel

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
# Cheap features with which an exported file's windows can be judged, when its own come from an absent plugin.
_STAND_IN = {"extractors": {"detrended_peaks": {"lags_s": [0]}}, "denoisers": None, "smoothing": None}


@dataclass
class _Method:
    pipeline: FeaturePipeline
    label: Label
    early_s: float


def evaluate(
    model: str | Path, overrides: Sequence[str] = (), progress: Progress = SILENT, config_dir: str | Path | None = None
) -> Run:
    """Score a trained model on a cohort, as `doa-dl evaluate` does. Nothing is fitted.

    Against a label of another kind than its own, a model gets Pk and a rank correlation, and no MAE.

    Args:
        model: A run's folder, a checkpoint, an `.onnx` file or `"pretrained"`.
        overrides: Those of `train` that start with `data`, `label`, `scoring`, `transition_min`, `monitors`,
            `output_dir`, `cache_dir`, `jobs`, `threads`, `report_traces` or `plugins`. The label is the model's own,
            but for what they change. `direction=same` or `direction=opposite` says how the index should move with a
            label of another kind, where the two labels do not say.
        progress: The command's display. By default there is none.
        config_dir: A folder of your own configs.

    Returns:
        A run with scores and a report. It flags the recordings that the model was trained on.

    Raises:
        UserError: If no `direction` is known, or none is given for another gas than the model's own.

    Example:
        >>> import tempfile
        >>> from doa_dl.runs import evaluate
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     run = evaluate("pretrained", ["data.patients=2", "data.minutes=5", f"output_dir={folder}"])
        >>> run.metrics["label"]["title"], run.metrics["simulated"], run.metrics["seen_in_training"]
        ('BIS', True, [])
    """
    require_only(overrides, (*_OVERRIDABLE, "direction"), "evaluate")
    with evaluating(model, overrides, progress, config_dir) as it:
        entries, paired, gives_label = (
            {entry.name: entry for entry in it.cohort.entries},
            [],
            "direction" not in it.config,
        )
        for case in progress.track(it.cases, "predicting", len(it.cases)):
            if isinstance(it.model, ExportedModel):
                predicted = it.model.predict(entries[case.name].load())
            else:
                predicted = it.model.read(case.cached.series())
            paired.append(pair_with_reference(it.method, case, predicted, it.config["scoring"], None, gives_label))
        points = concatenate_points([recording.points for recording in paired])
        missing = [recording.bis_missing for recording in paired]
        metrics = results.score_run(it.described(it.cases), it.method, it.cases, points, missing)
        if not it.has_features:
            metrics["single_features"] = {}
        results.write_results(it.folder.path, it.config, metrics, it.method, it.cases, points)
    return Run.open(it.folder.path)


@dataclass(frozen=True)
class Evaluation:
    """A trained model and a cohort that has been read for it, with a folder and workers."""

    model: "TrainedModel | ExportedModel"
    method: _Method
    trained_on: Label
    has_features: bool  # False for an exported file whose features come from an absent plugin
    config: Config
    cohort: Cohort
    cases: list[Case]
    skipped: list[str]
    folder: RunFolder
    workers: Workers

    def described(self, read: Sequence[Case]) -> dict[str, Any]:
        """The head of `metrics.json`. `read` are the cases that this very model reads."""
        metrics = results.describe_run(self.config, "evaluation", self.method, self.cohort, self.cases, self.skipped)
        results.flag_training_recordings(metrics, self.model.card, read)
        learnt, scored = self.trained_on.title, self.method.label.title
        if "direction" in self.config:
            metrics |= {"direction": self.config["direction"], "index": described(self.trained_on)}
        elif learnt != scored:
            learnt = f"the column {learnt}" if self.trained_on.name == "column" else learnt
            metrics["cautions"].append(f"The model learnt {learnt}, and is scored against {scored}.")
        return metrics


@contextmanager
def evaluating(
    model: str | Path,
    overrides: Sequence[str],
    progress: Progress,
    config_dir: str | Path | None,
    stress: Mapping[str, Any] | None = None,
) -> Iterator[Evaluation]:
    """What `evaluate` and `stress` begin with. `stress` has the second's own settings. The run ends with the block."""
    stated = next((one.partition("=")[2] for one in reversed(overrides) if key_of(one) == "direction"), None)
    overrides = [one for one in overrides if key_of(one) != "direction"]
    plugins = load_plugins(compose([one for one in overrides if key_of(one) == "plugins"])["plugins"])
    loaded, command = load_model(model), "stress" if stress else "evaluate"
    settings = loaded.engine.card["settings"] if isinstance(loaded, ExportedModel) else loaded.settings
    absent = missing_plugins(loaded.card.get("plugins", []))
    with prefix_errors(model):
        require_plugins(record for record in absent if record["kind"] == "label")
    config = _config(settings, overrides, config_dir) | dict(stress or {})
    require(
        not (config["data"]["unlabelled"] or config["data"]["unlabelled_path"]),
        f"{command} fits nothing, so it has no use for unlabelled recordings: data.skip_bad=true leaves them out",
    )
    config.update(name=loaded.card.get("name", "model"), plugins=plugins)
    config["model_sha256"] = hashlib.sha256(model_path(model).read_bytes()).hexdigest()
    label, trained_on = build_label(config["label"]), build_label(settings["label"])
    require(
        not stress or _is_one_quantity(trained_on, label),
        f"{model}: gives {trained_on.title}, so stress cannot score it against {label.title}",
    )
    direction = _direction(trained_on, label, stated, model)
    config |= {"direction": direction} if direction else {}
    has_features = all(record["kind"] == "model" for record in absent)
    reading = config | {"features": config["features"] | ({} if has_features else _STAND_IN)}
    method = _Method(FeaturePipeline.from_settings(reading), label, early_s_of(settings))
    cohort = open_cohort(config["data"])
    with (
        lock_run_folder(config, f"{command}-") as folder,
        Workers(config["jobs"], config["threads"], plugins=sources_for_workers(config)) as workers,
    ):
        cases, skipped = prepare_cases(
            cohort, reading, cache_dir_of(config), config["data"]["skip_bad"], progress, workers.map
        )
        folder.begin([case.identity() for case in cases])
        yield Evaluation(loaded, method, trained_on, has_features, config, cohort, cases, skipped, folder, workers)
        folder.update(finished=True)


def _is_one_quantity(gives: Label, label: Label) -> bool:
    """A column may have another heading in another cohort, and a forecast is of the quantity that it forecasts."""
    titles = {own.title.removesuffix(ahead_suffix(own.ahead_s)) for own in (gives, label)}
    return (label.name, label.unit) == (gives.name, gives.unit) and (len(titles) == 1 or label.name == "column")


def _direction(gives: Label, label: Label, stated: str | None, model: str | Path) -> str | None:
    """How the model's index should move with the label. None if it is that very quantity."""
    require(stated in (None, *SIGNS), f"direction must be same or opposite, got {stated!r}")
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


def _config(settings: Config, overrides: Sequence[str], config_dir: str | Path | None) -> Config:
    """The model's own settings. Its label holds too, except for what the overrides name."""
    keys, stored = list(map(key_of, overrides)), settings["label"]
    if "label" in keys or has_config("label", stored["name"]):
        composed = compose([f"label={stored['name']}"] * ("label" not in keys) + list(overrides), config_dir)
    else:  # a plugin's, whose config file need not be at hand
        composed = compose(
            [f"++{one.lstrip('+')}" if key_of(one).startswith("label.") else one for one in overrides], config_dir
        )
        changed = {key: value for key, value in composed["label"].items() if f"label.{key}" in keys}
        composed["label"] = {"name": stored["name"], **changed}
    label = composed["label"]
    if label["name"] == stored["name"]:
        label |= {key: value for key, value in stored.items() if f"label.{key}" not in keys}
    if "agent" in composed["data"] and "data.agent" not in keys:
        composed["data"]["agent"] = label.get("agent", "any" if composed["data"]["name"] == "vitaldb" else None)
    return settings | {key: composed[key] for key in _OVERRIDABLE}
