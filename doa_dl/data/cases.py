"""Reading a cohort once: features go to the cache, and every problem is found before training starts."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from doa_dl.cohorts.cohort import Cohort, Entry
from doa_dl.cohorts.identity import Fingerprint, same_recordings, tracks_hash
from doa_dl.data.augmentation import Augmentation
from doa_dl.data.cache import CacheEntry
from doa_dl.data.monitors import recorded_indices, require_recorded
from doa_dl.data.summaries import Summary, summary_of
from doa_dl.errors import NoLabelError, NotSelectedError, UserError, WriteError, prefix_errors, require
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.labels.base import Label, build_label, reference_during, targets_at
from doa_dl.plugins.building import construct
from doa_dl.plugins.loading import plugin_errors
from doa_dl.plugins.parts import code_sha256
from doa_dl.preprocess.mismatch import narrowest_amplifier
from doa_dl.preprocess.overview import overview_of
from doa_dl.progress import SILENT, Progress
from doa_dl.recordings.amplifier import Amplifier
from doa_dl.recordings.chart import Chart
from doa_dl.recordings.reading import warn_of_doubts
from doa_dl.recordings.recording import Recording, Track
from doa_dl.tables.dose_names import is_dose_track
from doa_dl.tables.names import AGENTS, role_of


@dataclass(frozen=True, eq=False)
class Case:
    """What is kept of a recording. Its features stay on disk."""

    name: str
    patient: str
    duration_s: float
    tracks: Chart
    cached: CacheEntry
    augmented: tuple[CacheEntry, ...]
    eeg_hash: str
    fingerprint: Fingerprint
    simulated: bool
    amplifier: Amplifier | None = None
    site: str | None = None
    doubts: tuple[str, ...] = ()  # of its reader
    labelled: bool = True  # if not, it serves the unsupervised stages alone
    sfreq: float = math.inf
    label_hashes: Mapping[str, str] = field(default_factory=dict)
    label_doubts: tuple[str, ...] = ()  # never recorded, since they tell of the patient's covariates
    monitors: dict[str, Track] = field(default_factory=dict)

    def identity(self) -> dict[str, str]:
        hashes = {"eeg_sha256": self.eeg_hash, **self.label_hashes}
        origin = {key: str(value) for key, value in (("amplifier", self.amplifier), ("site", self.site)) if value}
        return {"recording": self.name, "patient": self.patient, **hashes, **origin}


def with_model_amplifier(settings: Mapping[str, Any], amplifier: Amplifier | None) -> dict[str, Any]:
    """A copy of the settings in which every recording is brought to this amplifier."""
    return {**settings, "preprocess": {**settings["preprocess"], "amplifier": amplifier and str(amplifier)}}


def _suited_to(recordings: Sequence[Case | Summary], settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings, with the amplifier and the rate that they leave to the recordings."""
    suited = dict(settings["preprocess"])
    if suited.get("at_most_own_rate") and settings.get("init_from") is None:
        # One that is too slow for the features is refused by itself, with that reason.
        slowest = max(
            min(recording.sfreq for recording in recordings), FeaturePipeline.from_settings(settings).lowest_sfreq
        )
        suited["sfreq"] = min(suited["sfreq"], int(slowest))
    if suited.get("amplifier") is None:
        narrowest = narrowest_amplifier({recording.amplifier for recording in recordings})
        suited["amplifier"] = narrowest and str(narrowest)
    return {**settings, "preprocess": suited}


def make_case(
    entry: Entry,
    summary: Summary,
    load: Callable[[], Recording],
    settings: Mapping[str, Any],
    cache_dir: Path,
    device: str,
) -> Case:
    """`load` is called only if some features are not in the cache."""
    pipeline, label = FeaturePipeline.from_settings(settings), build_label(settings["label"])
    chart = summary.tracks.with_covariates(entry.covariates)

    def features(content: str, make: Callable[[], Recording]) -> CacheEntry:
        cached = CacheEntry.locate(cache_dir, content, settings, pipeline, summary.amplifier)
        if not cached.is_intact():
            cached.store(pipeline.extract(recording := make(), device), overview_of(recording))
        return cached

    with prefix_errors(summary.source):
        pipeline.check(summary.sfreq, summary.duration_s)
        reference = _reference(label, chart, settings) if entry.labelled else None
        cached = features(summary.eeg_hash, load)
        series = cached.series(with_values=False)
        usable = series.status == 0
        require(usable.any(), "has no usable window: all of its EEG is missing, flat, clipped or cut off too low")
        require(
            reference is None or np.isfinite(targets_at(reference, series.time_s[usable], pipeline.step_s)).any(),
            f"has no value of its label ({label.title}) at a time when its EEG is usable",
        )
        monitors = recorded_indices(chart, label, settings.get("monitors"))
    if settings.get("faults") and not cached.has_eeg():
        cached.store_eeg(pipeline.unfiltered(load()))
    augmentation = construct(Augmentation, settings.get("augment", {}), "augment")
    recipe = f"{replace(augmentation, copies=0)} by {code_sha256([Augmentation])}"
    recipe += tracks_hash(summary.tracks) if augmentation.resting_share else ""

    def copy(number: int) -> Recording:
        return augmentation.copy_of(load(), summary.eeg_hash, number)

    augmented = tuple(
        features(f"{summary.eeg_hash} copy {number} of {recipe}", partial(copy, number))
        for number in range(augmentation.copies)
    )
    # The drugs are kept under any label, for the concentration-response fit.
    kept = [name for name in chart if label.needs(name) or role_of(name) in AGENTS]
    hashes = {"labels_sha256": tracks_hash(chart.only(kept))}
    if reference is not None:  # it may also rest on events, doses and covariates
        hashes["reference_sha256"] = tracks_hash({"": Track(reference.time_s.round(3), reference.values.round(3))})
    return Case(
        entry.name,
        entry.patient,
        summary.duration_s,
        chart.only([*kept, *filter(is_dose_track, chart)]),
        cached,
        augmented,
        summary.eeg_hash,
        summary.fingerprint,
        summary.simulated,
        summary.amplifier,
        entry.site,
        summary.doubts,
        reference is not None,
        summary.sfreq,
        hashes,
        tuple(label.doubts(chart)) if reference is not None else (),
        monitors,
    )


def _reference(label: Label, chart: Chart, settings: Mapping[str, Any]) -> Track | None:
    """None if it has no label and may do without. A label that is there and at fault stays an error."""
    try:
        return reference_during(label, chart, chart.duration_s)
    except NoLabelError:
        if settings.get("data", {}).get("unlabelled"):
            return None
        raise


@plugin_errors()
def _case_or_problem(
    entry: Entry, settings: Mapping[str, Any], cache_dir: Path, device: str, as_it_is: bool
) -> Case | UserError:
    try:
        load = cache(entry.load)
        summary = summary_of(entry, load, cache_dir)
        applied = _suited_to([summary], settings) if as_it_is else settings
        return make_case(entry, summary, load, applied, cache_dir, device)
    except WriteError:
        raise  # a full disk is no fault of this recording, and must not get it skipped
    except UserError as error:
        return type(error)(str(error))  # a bare copy: the traceback would keep the samples alive


def prepare_cases(
    cohort: Cohort,
    settings: Mapping[str, Any],
    cache_dir: Path,
    skip_bad: bool = False,
    progress: Progress = SILENT,
    mapper: Callable[..., Iterable[Any]] = map,
    device: str = "cpu",
    as_they_are: bool = False,
) -> tuple[list[Case], list[str]]:
    """Return the usable cases, and why each of the others was skipped. `as_they_are` suits the settings to each."""
    read = partial(_case_or_problem, settings=settings, cache_dir=cache_dir, device=device, as_it_is=as_they_are)
    outcomes = list(progress.track(mapper(read, cohort.entries), "features", len(cohort.entries)))
    cases = [outcome for outcome in outcomes if isinstance(outcome, Case)]
    others = [str(outcome) for outcome in outcomes if isinstance(outcome, NotSelectedError)]
    problems = [str(outcome) for outcome in outcomes if not isinstance(outcome, Case | NotSelectedError)]
    copies = same_recordings([case.fingerprint for case in cases], [case.patient for case in cases])
    for copy, original in copies.items():
        problems.append(
            f"{cases[copy].name}: holds the same EEG as {cases[original].name} "
            f"(patients {cases[copy].patient} and {cases[original].patient})"
        )
    cases = [case for place, case in enumerate(cases) if place not in copies]
    if problems and not (skip_bad and cases):
        hint = "\nMend them, or leave them out with data.skip_bad=true." if cases else ""
        listing = "".join(f"\n  {problem}" for problem in problems)
        raise UserError(f"{len(problems)} of {len(outcomes)} recordings cannot be used:{listing}{hint}")
    require(cases, f"{cohort.name}: no recording was selected:" + "".join(f"\n  {other}" for other in others))
    require(any(case.labelled for case in cases), f"{cohort.name}: no recording has a label")
    for case in cases:
        warn_of_doubts(case.name, (*case.doubts, *case.label_doubts))
    if cases:
        require_recorded(settings.get("monitors"), build_label(settings["label"]), [case.monitors for case in cases])
    if not as_they_are:
        pipeline = FeaturePipeline.from_settings(settings)
        for amplifier in {case.amplifier for case in cases}:
            pipeline.warn_of_mismatch(amplifier)
    return cases, problems + others


def prepare_for_training(
    cohort: Cohort,
    settings: Mapping[str, Any],
    cache_dir: Path,
    **options: Any,
) -> tuple[dict[str, Any], list[Case], list[str]]:
    """`prepare_cases`, after the settings that it ran with: they may leave the amplifier and the rate to the cohort.

    Only a reader knows those of a file. So each is first taken as it is, which is all that most cohorts need.
    """
    open_amplifier = settings["preprocess"].get("amplifier") is None
    if open_amplifier or settings["preprocess"].get("at_most_own_rate"):
        cases, skipped = prepare_cases(cohort, settings, cache_dir, as_they_are=True, **options)
        settings = _suited_to([case for case in cases if case.labelled], settings)
        rates = {case.sfreq for case in cases if settings["preprocess"].get("at_most_own_rate")}
        if open_amplifier and len({case.amplifier for case in cases}) == 1 and len(rates) <= 1:
            return settings, cases, skipped
    return dict(settings), *prepare_cases(cohort, settings, cache_dir, **options)
