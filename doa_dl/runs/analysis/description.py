"""What was run, on what, and what limits its scores."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from doa_dl import __version__
from doa_dl.cohorts.card import TrainingCard, seen_in_training
from doa_dl.cohorts.cohort import Cohort
from doa_dl.data.cases import Case
from doa_dl.data.points import BuiltMethod
from doa_dl.data.preparation import Prepared
from doa_dl.labels.base import LabelDescription
from doa_dl.recordings.amplifier import UNKNOWN
from doa_dl.report.formatting import counted
from doa_dl.report.papers import citations
from doa_dl.report.results import CohortDescription, LabelBlank, Results
from doa_dl.runs.finished import FORMAT_VERSION
from doa_dl.settings.run import Settings

_SPLITS = {
    "lopo": "leave-one-patient-out",
    "kfold": "k-fold by patient",
    "by_site": "leave-one-site-out",
    "none": "not cross-validated",
    "leaky_epochs": "leaky random split of epochs",
    "evaluation": "a trained model on a cohort",
}


def _recordings_were(count: int) -> str:
    return "1 recording was" if count == 1 else f"{count} recordings were"


def describe_run(settings: Settings, split: str, prepared: Prepared, cohort: Cohort) -> Results:
    """Results with no score yet. `split` is the name of `cv`, or `evaluation`."""
    method, skipped = BuiltMethod.of(prepared.method), prepared.skipped
    alone = prepared.method.pretrains_alone
    cases = [case for case in prepared.cases if case.labelled or alone]
    simulated = any(case.simulated for case in prepared.cases)
    scoring = "own_epochs" if split == "leaky_epochs" else settings.scoring.scoring
    doubts = {case.name: list(case.doubts) for case in prepared.cases if case.doubts}
    doubted, few = sum(bool(case.label_doubts) for case in cases), settings.cv.labelled_patients
    unused = Counter(part for case in prepared.cases for part in case.unused)
    cautions = {
        "Simulated data: these scores are no evidence of accuracy on patients.": simulated,
        "Offline smoothing: each index has seen the future, which no monitor can.": not method.pipeline.causal,
        "Leaky split: test epochs overlap training epochs of the same patients, which flatters.": split
        == "leaky_epochs",
        "Scored on the method's own epochs, so not comparable with the common scoring.": scoring == "own_epochs",
        f"A forecast: each index is scored against the label as it was {method.label.ahead_s:g} s later. "
        "It is of use only if it beats the last known label.": bool(method.label.ahead_s),
        "Each index comes from the first of a recording's channels that was usable.": any(
            case.has_spare_channels for case in cases
        ),
        f"Each fold kept the labels of only {counted(few or 0, 'patient')}.": bool(few),
        f"{_recordings_were(len(skipped))} left out; metrics.json says why.": bool(skipped),
        f"{_recordings_were(len(doubts))} read with a doubt; metrics.json says which.": bool(doubts),
        f"{_recordings_were(doubted)} labelled with a doubt, which the run printed and did not record.": bool(doubted),
    }
    return Results(
        format_version=FORMAT_VERSION,
        written_by=__version__,
        status="finished",
        name=settings.name,
        papers=citations(settings.method),
        split=split,
        scoring=scoring,
        transition_min=settings.scoring.transition_min if scoring == "common" and not method.label.is_binary else None,
        protocol="pretraining alone" if alone else _SPLITS[split],
        simulated=simulated,
        cautions=[text for text, applies in cautions.items() if applies],
        amplifier=str(prepared.method.amplifier or UNKNOWN),
        label=LabelDescription.of(method.label),
        channels=list(prepared.method.channels) or None,
        covariates=list(prepared.method.covariates) or None,
        cohort=CohortDescription(
            name=settings.data.name,
            patients=len({case.patient for case in cases}),
            hours=sum(case.duration_s for case in cases) / 3600,
            credit=cohort.credit,
            recordings=[case.identity() for case in cases],
            unlabelled=[case.identity() for case in prepared.cases if not (case.labelled or alone)],
            skipped=skipped,
            doubts=doubts,
            unused=dict(unused.most_common()) | dict.fromkeys(cohort.unused, 0) or None,
            label_blank=_label_blank(cases) or None,
        ),
    )


def _label_blank(cases: Sequence[Case]) -> dict[str, LabelBlank]:
    by_reason, whole_s = defaultdict(list), sum(case.duration_s for case in cases)
    for reason, seconds in (item for case in cases for item in case.label_blank_s.items() if item[1]):
        by_reason[reason].append(seconds)
    return {reason: LabelBlank(len(own), sum(own) / 60, sum(own) / whole_s) for reason, own in by_reason.items()}


def flag_training_recordings(results: Results, card: TrainingCard, cases: Sequence[Case]) -> None:
    """Note the recordings that the model of `card` was trained on, under whatever name they come now."""
    seen = results.seen_in_training = seen_in_training(card, cases)
    if seen:
        which = f"{len(seen)} of these {len(cases)} recordings" if len(cases) > 1 else "this recording"
        results.cautions.append(f"The model was trained on {which}, so the scores flatter it.")
    if card.get("simulated") and not results.simulated:
        results.cautions.append("The model was trained on simulated data.")
