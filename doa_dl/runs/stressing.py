"""`stress`: score a trained model under each fault, at rising strength."""

import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from doa_dl.cohorts.card import TrainingCard, seen_in_training
from doa_dl.data.cases import Case
from doa_dl.data.points import BuiltMethod, concatenate_points, paired_points
from doa_dl.errors import did_you_mean, require
from doa_dl.features.faults.ladder import LADDERS, Ladder, ladders_with, with_fault
from doa_dl.files import write_csv, write_text
from doa_dl.inference.opening import load_model
from doa_dl.locations import STRESS_FILE
from doa_dl.metrics.rules import Rules
from doa_dl.metrics.states import ANAESTHETISED_UP_TO, AWAKE_ABOVE
from doa_dl.metrics.summary import patient_scores
from doa_dl.plain import Plain
from doa_dl.progress import SILENT, Progress
from doa_dl.recordings.artefacts import Artefact, read_artefacts
from doa_dl.recordings.montage import samples_of, with_samples
from doa_dl.recordings.recording import Recording
from doa_dl.report.stress_page import CLEAN, stress_page
from doa_dl.runs.evaluation import evaluating
from doa_dl.settings.composition import compose, key_of, require_only

_OVERRIDABLE = ("data", "label", "output_dir", "cache_dir", "jobs", "threads", "plugins")
_OF_ARTEFACTS = ("faults.artefacts", "faults.artefacts_sfreq")
_OWN = ("only", "minutes")
_MEANS = ("mae", "bias", "pk", "early_mae")
_POOLED = {
    "coverage": "references",
    "interval_coverage": "points",
    "interval_width": "points",
    "waking_missed": "awake",
}
_EXCERPT_S, _WARM_UP_S = 300, 150
Condition = tuple[str, float]


@dataclass(frozen=True)
class Stress:
    """What `stress` gives.

    Attributes:
        path: The folder of `stress.csv` and `report.html`.
        table: As in `stress.csv`: a row for the clean EEG, and one for each fault and strength. A greater `strength`
            is worse. Scores follow the protocol, so a blank counts as the last index shown. `interval_coverage` is the
            share of the reference inside the 90% interval.
        cautions: What limits these scores.
    """

    path: Path
    table: pd.DataFrame
    cautions: list[str]


def stress(
    model: str | Path, overrides: Sequence[str] = (), progress: Progress = SILENT, config_dir: str | Path | None = None
) -> Stress:
    """Score a trained model on a cohort with each fault added in turn, as `doa-dl stress` does. Nothing is fitted.

    Args:
        model: A checkpoint, an `.onnx` file, `"pretrained"`, or a run's folder. In a run, a patient that it trained on
            is read by the model of a fold that never saw them.
        overrides: Those of `train` that start with `data`, `label`, `output_dir`, `cache_dir`, `jobs`, `threads` or
            `plugins`. `only=[heart,low_pass]` chooses among the faults. `minutes=30` scores about so much of each
            recording, in excerpts of five minutes that are spread evenly over it. `faults.artefacts=FOLDER`, with any
            `faults.artefacts_sfreq`, adds a fault such as `recorded_heart` for each family of your own artefacts.
        progress: The command's display. By default there is none.
        config_dir: A folder of your own configs.

    Returns:
        The table of scores, and where it was written.

    Raises:
        UserError: If a fault is unknown, a recording cannot be used, or the label is not the model's own.

    Example:
        >>> import tempfile
        >>> from doa_dl.runs import stress
        >>> brief = ["data.patients=1", "data.minutes=5", "only=heart"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result = stress("pretrained", [*brief, f"output_dir={folder}"])
        >>> result.table[["fault", "strength"]].to_numpy().tolist()
        [['none', 0], ['heart', 20], ['heart', 50], ['heart', 150]]
    """
    require_only(overrides, (*_OVERRIDABLE, *_OWN, *_OF_ARTEFACTS), "stress")
    own = {key_of(one): one.partition("=")[2] for one in overrides if key_of(one) in _OWN}
    recorded = compose(["faults=broad", *(one for one in overrides if key_of(one) in _OF_ARTEFACTS)]).fit.recipe.faults
    artefacts = read_artefacts(recorded.artefacts, recorded.artefacts_sfreq) if recorded.artefacts else {}
    ladders = ladders_with(artefacts)
    faults, minutes = _faults(own.get("only"), ladders), _minutes(own.get("minutes"))
    conditions = [(CLEAN, 0), *((fault, strength) for fault in faults for strength in ladders[fault].strengths)]
    others = [one for one in overrides if key_of(one) not in (*_OWN, *_OF_ARTEFACTS)]
    settings: Plain = {"only": faults, "minutes": minutes}
    if artefacts:
        offered = [fault for fault in ladders if fault not in LADDERS]
        require({*offered} & {*faults}, f"only leaves faults.artefacts unused: add one of {', '.join(offered)}")
        settings["artefacts"] = {"folder": recorded.artefacts, "sfreq": recorded.artefacts_sfreq}
    with evaluating(model, others, progress, config_dir, stress=settings) as it:
        cases = it.prepared.cases
        unseen_by = _unseen_models(model, it.model.card, cases)
        by_patient = defaultdict(list)
        for case in cases:
            by_patient[case.patient].append((case, it.loaders[case.name], unseen_by.get(case.name, model)))
        score = partial(_scores_of_patient, it.method, conditions, minutes, artefacts)
        scored = list(progress.track(it.workers.map(score, by_patient.values()), "patients", len(by_patient)))
        table = _table(conditions, scored, ladders)

        about = it.described([case for case in cases if case.name not in unseen_by])
        stated = sum(case.amplifier is not None for case in cases)
        write_csv(it.folder.path / STRESS_FILE, table)
        write_text(it.folder.path / "report.html", stress_page(about, table, minutes, len(unseen_by), stated))
    return Stress(it.folder.path, table, about.cautions)


def _faults(given: str | None, ladders: Mapping[str, Ladder]) -> list[str]:
    if given in (None, "null"):
        return list(ladders)
    faults = [name.strip(" '\"") for name in str(given).strip("[]").split(",")]
    for fault in faults:
        require(
            fault in ladders,
            f"there is no fault {fault!r}{did_you_mean(fault, ladders) or ';'} choose from {', '.join(ladders)}",
        )
    return list(dict.fromkeys(faults))


def _minutes(given: str | None) -> int | None:
    if given in (None, "null"):
        return None
    require(str(given).isdecimal() and int(str(given)) >= 5, f"minutes must be a whole number from 5, got {given!r}")
    return int(str(given))


def _unseen_models(model: str | Path, card: TrainingCard, cases: Sequence[Case]) -> dict[str, Path]:
    """For each case that a run trained on, the checkpoint of a fold that saw nothing of its patient."""
    patients, unseen_by = {case.name: case.patient for case in cases}, dict[str, Path]()
    waiting = {patients[name] for name in seen_in_training(card, cases)}
    for path in (
        sorted(Path(model).expanduser().glob("folds/*/model.ckpt")) if waiting and model != "pretrained" else ()
    ):
        unseen = waiting - {patients[name] for name in seen_in_training(load_model(path).card, cases)}
        unseen_by |= {name: path for name, patient in patients.items() if patient in unseen}
        waiting -= unseen
    return unseen_by


def _excerpts_s(duration_s: float, minutes: int | None) -> list[tuple[int, int, float]]:
    """Where each starts, where it is scored from, and where it stops. Each lies in the middle of its share."""
    count = round(minutes * 60 / _EXCERPT_S) if minutes else 0
    if not count or count * (_EXCERPT_S + _WARM_UP_S) >= duration_s:
        return [(0, 0, duration_s)]
    starts_s = ((np.arange(count) + 0.5) * duration_s / count - _EXCERPT_S / 2).astype(int).tolist()
    return [(max(0, start_s - _WARM_UP_S), start_s, start_s + _EXCERPT_S) for start_s in starts_s]


def _scores_of_patient(
    method: BuiltMethod,
    conditions: Sequence[Condition],
    minutes: int | None,
    artefacts: Mapping[str, Sequence[Artefact]],
    own: Sequence[tuple[Case, Callable[[], Recording], str | Path]],
) -> list[dict[str, float]]:
    points: dict[Condition, list[pd.DataFrame]] = defaultdict(list)
    ladders = ladders_with(artefacts)
    for case, load, path in own:
        model, whole = load_model(path), load()
        for start_s, from_s, stop_s in _excerpts_s(whole.duration_s, minutes):
            excerpt = slice(round(start_s * whole.sfreq), round(stop_s * whole.sfreq))
            for fault, strength in conditions:
                seed, worse_uv = zlib.crc32(f"{case.eeg_hash} {start_s} {fault}".encode()), {}
                for place, (name, eeg_uv) in enumerate(samples_of(whole).items()):
                    clean = fault == CLEAN or np.isnan(eeg_uv[excerpt]).all()
                    worse_uv[name] = (
                        eeg_uv[excerpt]
                        if clean
                        else with_fault(eeg_uv[excerpt], whole.sfreq, ladders[fault], strength, seed + place)
                    )
                predicted = model.predict(with_samples(whole, worse_uv))
                paired = paired_points(method, case, predicted.assign(time_s=predicted["time_s"] + start_s))
                points[fault, strength].append(paired[paired["time_s"].between(from_s, stop_s)])
    return [_scores(concatenate_points(points[condition]), method) for condition in conditions]


def _scores(points: pd.DataFrame, method: BuiltMethod) -> dict[str, float]:
    rules = Rules(method.label.has_states, is_binary=method.label.is_binary)
    scores = next(iter(patient_scores(points, rules).values()), {})
    if rules.has_states:
        awake = points[points["reference"] > AWAKE_ABOVE]
        missed = (awake["index"] <= ANAESTHETISED_UP_TO) & (awake["fresh"] == 1)
        scores |= {"awake": len(awake), "waking_missed": missed.mean()}
    return scores


def _table(
    conditions: Sequence[Condition], by_patient: Sequence[list[dict[str, float]]], ladders: Mapping[str, Ladder]
) -> pd.DataFrame:
    rows = []
    for (fault, strength), own in zip(conditions, zip(*by_patient, strict=True), strict=True):
        scores = pd.DataFrame(own, columns=list(dict.fromkeys([*_MEANS, *_POOLED, *_POOLED.values()])), dtype=float)
        pooled = {
            key: (scores[key] * scores[weight]).sum() / (scores[weight][scores[key].notna()].sum() or math.nan)
            for key, weight in _POOLED.items()
        }
        unit = ladders[fault].unit if fault != CLEAN else ""
        rows.append({"fault": fault, "strength": strength, "unit": unit, **scores[list(_MEANS)].mean(), **pooled})
    return pd.DataFrame(rows).round(4)
