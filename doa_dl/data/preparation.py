"""Reading a cohort once: features go to the cache, and every problem is found before training starts."""

import hashlib
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from doa_dl.cohorts.cohort import Cohort, Entry
from doa_dl.cohorts.identity import same_recordings, tracks_hash
from doa_dl.data.cache import CacheEntry
from doa_dl.data.cases import Case
from doa_dl.data.facts import Facts, facts_of
from doa_dl.errors import NoLabelError, NotSelectedError, UserError, WriteError, prefix_errors, require
from doa_dl.features.faults import copies
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.labels.base import Label, build_label, reference_during, targets_at
from doa_dl.labels.recorded_indices import recorded_indices, require_recorded
from doa_dl.pkpd.covariates import model_inputs
from doa_dl.plugins.loading import plugin_errors
from doa_dl.plugins.parts import built_in_code
from doa_dl.preprocess.mismatch import narrowest_amplifier
from doa_dl.preprocess.overview import overview_of
from doa_dl.progress import SILENT, Progress
from doa_dl.recordings.agents import is_agent_track
from doa_dl.recordings.chart import Chart
from doa_dl.recordings.label_files import stem_of
from doa_dl.recordings.montage import samples_of, under_names_of
from doa_dl.recordings.reading import warn_of_doubts
from doa_dl.recordings.recording import Recording, Track
from doa_dl.recordings.tables.dose_names import is_dose_track
from doa_dl.recordings.tables.names import DRUGS, matches, role_of
from doa_dl.settings.method import Method
from doa_dl.settings.run import Recipe, Settings
from doa_dl.settings.schema import keys_of
from doa_dl.settings.sections import Augmentation
from doa_dl.settings.usage import note_used

Mapper = Callable[..., Iterable[Any]]  # as `map`
_WHERE_COVARIATES = ": give it in a column of the manifest, or in the covariates of a recording in memory"


@dataclass(frozen=True)
class Preparation:
    """The settings that turn a recording into a case."""

    recipe: Recipe
    cache_dir: Path
    monitors: tuple[str, ...] | None
    skip_bad: bool
    keeps_rate: bool  # since trained weights expect it
    device: str
    keeps_spare_channels: bool = False

    @classmethod
    def of(cls, settings: Settings, device: str = "cpu") -> "Preparation":
        monitors, keeps_rate = settings.scoring.monitors, settings.fit.init_from is not None
        return cls(settings.fit.recipe, settings.cache_path, monitors, settings.data.skip_bad, keeps_rate, device)

    @property
    def method(self) -> Method:
        return self.recipe.method

    def arranged(self, recording: Recording) -> Recording:
        """With the channels that the method reads."""
        names, wanted = list(samples_of(recording)), self.method.channels
        if len(wanted) > 1:
            return under_names_of(recording, wanted)
        if len(names) == 1 or self.keeps_spare_channels:
            return recording
        doubt = f"only its channel {names[0]} was read: data.channels=[{','.join(names)}] reads them all"
        return replace(recording, further_eeg_uv={}, doubts=(*recording.doubts, doubt))

    def suited_to(self, recordings: Sequence[Case | Facts]) -> "Preparation":
        """With the amplifier and the rate that its method leaves to the recordings."""
        method, pipeline = self.method, FeaturePipeline.of(self.method)
        if pipeline.preprocessing.at_most_own_rate and not self.keeps_rate:
            # One that is too slow for the features is refused by itself, with that reason.
            slowest = max(min(recording.sfreq for recording in recordings), pipeline.lowest_sfreq)
            sfreq = min(pipeline.preprocessing.sfreq, int(slowest))
            method = replace(method, preprocess={**method.preprocess, "sfreq": sfreq})
        if method.leaves_amplifier_open:
            method = method.with_amplifier(narrowest_amplifier({recording.amplifier for recording in recordings}))
        return replace(self, recipe=replace(self.recipe, method=method))


class Prepared(NamedTuple):
    method: Method  # that made the features
    cases: list[Case]
    skipped: list[str]  # why each of the other recordings was


def _make_case(entry: Entry, facts: Facts, load: Callable[[], Recording], how: Preparation) -> Case:
    """`load` is called only if some features are not in the cache."""
    pipeline, label, augment = FeaturePipeline.of(how.method), build_label(how.method.label), how.recipe.augment
    chart = facts.tracks.with_covariates(entry.covariates)

    def features(content: str, make: Callable[[], Recording]) -> CacheEntry:
        cached = CacheEntry.locate(how.cache_dir, content, how.method, pipeline, facts.amplifier, covariates)
        if not cached.is_intact():
            cached.store(pipeline.extract(recording := make(), how.device), overview_of(recording))
        return cached

    with prefix_errors(facts.source):
        pipeline.check(facts.sfreq, facts.duration_s)
        covariates = model_inputs(chart.covariates, how.method.covariates, _WHERE_COVARIATES)
        is_labelled = entry.labelled and not how.method.pretrains_alone
        reference = _reference(label, chart, how.recipe.unlabelled) if is_labelled else None
        cached = features(facts.eeg_hash, load)
        series = cached.series(with_values=False)
        usable = series.status == 0
        require(usable.any(), "has no usable window: all of its EEG is missing, flat, clipped or cut off too low")
        require(
            reference is None or np.isfinite(targets_at(reference, series.time_s[usable], pipeline.step_s)).any(),
            f"has no value of its label ({label.title}) at a time when its EEG is usable",
        )
        indices = recorded_indices(chart, label, how.monitors)
    if how.recipe.faults and not cached.has_eeg():
        cached.store_eeg(pipeline.unfiltered(load()))

    def copy(number: int) -> CacheEntry:
        made_by = f"{replace(augment, copies=0)} by {built_in_code(copies.__name__).sha256}"
        made_by += tracks_hash(facts.tracks) if augment.resting_share else ""
        return features(
            f"{facts.eeg_hash} copy {number} of {made_by}",
            lambda: copies.augmented_copy(load(), augment, facts.eeg_hash, number),
        )

    # The drugs are kept under any label, for the concentration-response fit.
    kept = [name for name in chart if label.needs(name) or role_of(name) in DRUGS or is_agent_track(name)]
    hashes = {"labels_sha256": tracks_hash(chart.only(kept))}
    if reference is not None:  # it may also rest on events, doses and covariates
        hashes["reference_sha256"] = tracks_hash({"": Track(reference.time_s.round(3), reference.values.round(3))})
    if covariates:  # salted with what no run stores, or trying every age would find them
        hashes["covariates_sha256"] = hashlib.sha256(
            facts.fingerprint.louder.tobytes() + repr(covariates).encode()
        ).hexdigest()
    return Case(
        name=entry.name,
        patient=entry.patient,
        site=entry.site,
        amplifier=facts.amplifier,
        duration_s=facts.duration_s,
        simulated=facts.simulated,
        eeg_hash=facts.eeg_hash,
        fingerprint=facts.fingerprint,
        other_hashes=hashes,
        sfreq=facts.sfreq,
        has_spare_channels=len(facts.channels) > pipeline.columns.channel_count,
        tracks=chart.only([*kept, *filter(is_dose_track, chart)]),
        cached=cached,
        augmented=tuple(map(copy, range(augment.copies))),
        labelled=reference is not None,
        doubts=facts.doubts,
        unused=_unused(facts, chart, label, indices),
        label_doubts=tuple(label.doubts(chart)) if reference is not None else (),
        label_blank_s=label.blank_s(chart) if reference is not None else {},
        recorded_indices=indices,
    )


def _unused(facts: Facts, chart: Chart, label: Label, indices: Collection[str]) -> tuple[str, ...]:
    """Without the tracks that this run does read, and with the recording's own name as NAME, so that they add up."""
    read = {f"track {name}" for name in chart if label.needs(name) or any(matches(name, own) for own in indices)}
    stem = re.compile(rf"(?<= ){re.escape(stem_of(Path(facts.source)))}(?=\S*\.\w)")
    return tuple(stem.sub("NAME", part) for part in facts.unused if part not in read)


def _reference(label: Label, chart: Chart, may_lack: bool) -> Track | None:
    """None if it has no label and may do without. A label that is there and at fault stays an error."""
    try:
        return reference_during(label, chart, chart.duration_s)
    except NoLabelError:
        if may_lack:
            return None
        raise


@plugin_errors()
def _case_or_problem(entry: Entry, how: Preparation, as_it_is: bool) -> Case | UserError:
    try:
        load = cache(lambda: how.arranged(entry.load()))
        facts = facts_of(entry, load, how.cache_dir, how.method.channels)
        return _make_case(entry, facts, load, how.suited_to([facts]) if as_it_is else how)
    except WriteError:
        raise  # a full disk is no fault of this recording, and must not get it skipped
    except UserError as error:
        return type(error)(str(error))  # a bare copy: the traceback would keep the samples alive


def prepare_cases(
    cohort: Cohort, how: Preparation, progress: Progress = SILENT, mapper: Mapper = map, as_they_are: bool = False
) -> Prepared:
    """Read every recording, and refuse the cohort if any is unusable. `as_they_are` suits the method to each."""
    if how.recipe.augment.copies:  # they are read in the workers, and not at all once the copies are cached
        note_used(*(f"augment.{key}" for key in keys_of(Augmentation)))
    read = partial(_case_or_problem, how=how, as_it_is=as_they_are)
    outcomes = list(progress.track(mapper(read, cohort.entries), "features", len(cohort.entries)))
    cases = [outcome for outcome in outcomes if isinstance(outcome, Case)]
    others = [str(outcome) for outcome in outcomes if isinstance(outcome, NotSelectedError)]
    problems = [str(outcome) for outcome in outcomes if not isinstance(outcome, Case | NotSelectedError)]
    repeated = same_recordings([case.fingerprint for case in cases], [case.patient for case in cases])
    for copy, original in repeated.items():
        problems.append(
            f"{cases[copy].name}: holds the same EEG as {cases[original].name} "
            f"(patients {cases[copy].patient} and {cases[original].patient})"
        )
    cases = [case for place, case in enumerate(cases) if place not in repeated]
    if problems and not (how.skip_bad and cases):
        hint = "\nMend them, or leave them out with data.skip_bad=true." if cases else ""
        listing = "".join(f"\n  {problem}" for problem in problems)
        raise UserError(f"{len(problems)} of {len(outcomes)} recordings cannot be used:{listing}{hint}")
    require(cases, f"{cohort.name}: no recording was selected:" + "".join(f"\n  {other}" for other in others))
    require(
        how.method.pretrains_alone or any(case.labelled for case in cases),
        f"{cohort.name}: no recording has a label. label=none pretrains a model on them",
    )
    for case in cases:
        warn_of_doubts(case.name, (*case.doubts, *case.label_doubts))
    require_recorded(how.monitors, build_label(how.method.label), [case.recorded_indices for case in cases])
    if not as_they_are:
        pipeline = FeaturePipeline.of(how.method)
        for amplifier in {case.amplifier for case in cases}:
            pipeline.warn_of_mismatch(amplifier)
    return Prepared(how.method, cases, problems + others)


def prepare_for_training(
    cohort: Cohort, how: Preparation, progress: Progress = SILENT, mapper: Mapper = map
) -> Prepared:
    """`prepare_cases` for a method that may leave the amplifier and the rate to the cohort.

    Only a reader knows those of a file. So each is first taken as it is, which is all that most cohorts need.
    """
    open_amplifier = how.method.leaves_amplifier_open
    open_rate = FeaturePipeline.of(how.method).preprocessing.at_most_own_rate
    if open_amplifier or open_rate:
        _, cases, skipped = prepare_cases(cohort, how, progress, mapper, as_they_are=True)
        how = how.suited_to([case for case in cases if case.labelled] or cases)
        rates = {case.sfreq for case in cases if open_rate}
        if open_amplifier and len({case.amplifier for case in cases}) == 1 and len(rates) <= 1:
            return Prepared(how.method, cases, skipped)
    return prepare_cases(cohort, how, progress, mapper)
