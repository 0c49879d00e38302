"""What runs find. Written out, `Results` is `metrics.json`, in which a part that does not apply is absent."""

from dataclasses import dataclass, field

from doa_dl.labels.base import LabelDescription
from doa_dl.metrics.rules import Rules
from doa_dl.metrics.significance import Estimate, PairedTest
from doa_dl.metrics.summary import Scores, Summary
from doa_dl.pkpd import ResponseFit
from doa_dl.pkpd.population import Typical
from doa_dl.plain import INLINE, Plain
from doa_dl.report.formatting import key_scores, worst_first


@dataclass(frozen=True)
class LabelBlank:
    """How much of the label was left out for one reason. The share is of the cohort's time."""

    recordings: int
    minutes: float
    share: float


@dataclass(frozen=True)
class CohortDescription:
    name: str
    patients: int
    hours: float
    credit: str
    recordings: list[dict[str, str]]  # each as `Member.identity` gives it
    unlabelled: list[dict[str, str]]
    skipped: list[str]
    doubts: dict[str, list[str]]
    unused: dict[str, int] | None = None  # how many recordings have each part; 0 for one of the cohort itself
    label_blank: dict[str, LabelBlank] | None = None  # by the reason


@dataclass(frozen=True)
class FoldDescription:
    name: str
    validation: list[str]
    test: list[str]
    label_withheld: list[str]
    findings: Plain  # the model's own


@dataclass(frozen=True)
class SiteScores:
    patients: list[str]
    amplifiers: list[str]
    summary: Summary


@dataclass(frozen=True)
class FeatureScores(PairedTest):
    """One feature by itself. The test is of the model's Pk against its own."""

    pk: Estimate
    headline: bool
    normality_p: float
    t_test_holm_p: float


@dataclass(frozen=True)
class RecordedIndexScores(PairedTest):
    """A monitor's index. The test is of the model's Pk against its own."""

    direction: str
    summary: Summary


@dataclass(frozen=True)
class Lead:
    """How many rises BIS had, how many of them the index matched, and how much earlier."""

    rises: int
    matched: int
    lead_s: Estimate


@dataclass(frozen=True)
class EarlyWarning(Lead):
    aligned_lead_s: Estimate
    false_alarms: int
    steady_hours: float
    ahead_s: float


@dataclass(frozen=True)
class WorstEmergence:
    """The stretch of light BIS that was read as anaesthesia for longest, by `metrics.timing.missed_waking`."""

    missed_s: float
    patient: str
    recording: str
    repeat: int
    start_s: float
    end_s: float
    missed_s_by_recording: dict[str, float]  # the worst stretch of each recording that has any

    def sentence(self) -> str:
        """Say it, for the terminal and the page."""
        if not self.missed_s:
            return "Worst emergence: none was missed. Where BIS was 70 or more, the index never read 60 or under."
        return (
            f"Worst emergence: for {self.missed_s:.0f} s BIS was 70 or more and the index read 60 or under, in "
            f"{self.recording} between {self.start_s / 60:.1f} and {self.end_s / 60:.1f} minutes."
        )


@dataclass(frozen=True)
class BisMissing:
    """How many values of BIS were missing or poor, and the share of them at which the model had a fresh index."""

    values: int
    coverage: float


@dataclass(frozen=True)
class Response(ResponseFit):
    agent: str
    unit: str


@dataclass(frozen=True)
class Population:
    """The response to one drug, over the recordings that had it."""

    unit: str
    recordings: int
    pinned_down: int
    typical: dict[str, Typical]
    published: Plain


@dataclass(frozen=True)
class Choice:
    """What one fold's search chose. `scores` has that of each point of the grid, on the patients `judged_on`."""

    fold: str
    test: list[str]
    judged_on: list[str]
    chosen: Plain
    scores: list[float]


@dataclass(frozen=True)
class SearchDescription:
    metric: str
    folds: int
    points: list[Plain]
    final: Choice  # of the final fit, which tests nobody


@dataclass(kw_only=True)
class Results:
    """A run fills it in as it goes: first what was run on what, and then the scores."""

    format_version: int
    written_by: str
    status: str
    name: str
    papers: list[str]
    split: str
    scoring: str
    transition_min: float | None
    protocol: str
    simulated: bool
    cautions: list[str]
    amplifier: str
    label: LabelDescription
    cohort: CohortDescription
    channels: list[str] | None = None
    covariates: list[str] | None = None
    seen_in_training: list[str] | None = None
    direction: str | None = None  # with `index`, for a model that gives another quantity than the label
    index: LabelDescription | None = None
    failed_folds: dict[str, str] | None = None
    scores: Scores | None = field(default=None, metadata=INLINE)
    sites: dict[str, SiteScores] | None = None
    constant: Summary | None = None
    before_fine_tuning: Summary | None = None  # of `init_from`, on the same points
    parameters: int | None = None
    pk_normality_p: float | None = None
    single_features: dict[str, FeatureScores] | None = None
    lead: Lead | None = None
    early_warning: EarlyWarning | None = None
    worst_emergence: WorstEmergence | None = None
    bis_missing: BisMissing | None = None
    monitors: dict[str, RecordedIndexScores] | None = None
    responses: dict[str, Response] | None = None
    populations: dict[str, Population] | None = None
    folds: list[FoldDescription] | None = None
    search: list[Choice] | None = None
    search_grid: SearchDescription | None = None
    pretraining_losses: dict[str, list[float]] | None = None  # of each stage, by epoch

    @property
    def rules(self) -> Rules:
        label = self.label
        return Rules(label.has_states, self.transition_min, label.is_binary, self.direction, label.rises_with_depth)

    @property
    def summary(self) -> Summary:
        """Empty if nobody was tested."""
        return self.scores.summary if self.scores else {}

    @property
    def worst_first(self) -> list[str]:
        """The patients, by the score that matters most for the label."""
        return worst_first(self.scores.patients, key_scores(self.summary)[0]) if self.scores else []

    @property
    def choices(self) -> list[Choice]:
        """Of every fold, and last of the final fit."""
        return [*(self.search or []), self.search_grid.final] if self.search_grid else []

    @property
    def headline_features(self) -> dict[str, FeatureScores]:
        return {name: scores for name, scores in (self.single_features or {}).items() if scores.headline}


@dataclass(frozen=True)
class Comparison:
    """What `compare` gives.

    Attributes:
        label: Its `title` and `unit`.
        patients: Those that the runs share.
        summaries: Each run's scores with their intervals, by its name. One of another kind than the label has no MAE.
        tests: A row for each pair of runs and score. It has the `difference` with the `low` and `high` ends of its
            95% interval, the paired t-test and Wilcoxon's before and after Holm's correction, and which run is
            `better`, if the corrected t-test shows either to be. All count the seed, where a run has repeats.
        fit_s: The median time of each run's fits.
        cautions: What limits the comparison.
        constant: The scores of an index that is always the other patients' mean. Empty if a run is that itself.
        monitors: The scores of each recorded index that is not the label, by a name such as `BIS monitor`.
        monitor_tests: As `tests`, for each run against each of those.
        directions: For each index of another kind than the label: `same` or `opposite`, as stated beforehand.
        answer: The outcome in a sentence.
    """

    label: Plain
    patients: list[str]
    summaries: dict[str, dict[str, dict[str, float]]]
    tests: list[Plain]
    fit_s: dict[str, float]
    cautions: list[str]
    constant: dict[str, dict[str, float]] = field(default_factory=dict)
    monitors: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)
    monitor_tests: list[Plain] = field(default_factory=list)
    directions: dict[str, str] = field(default_factory=dict)
    answer: str = ""

    def shown(self) -> Plain:
        """Its attributes as a page shows them, with the monitors among the methods."""
        return vars(self) | {"summaries": self.summaries | self.monitors, "tests": self.tests + self.monitor_tests}
