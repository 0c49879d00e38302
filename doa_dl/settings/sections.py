"""The groups of settings that doa_dl reads itself. conf/config.yaml explains each key."""

import re
from dataclasses import dataclass, field
from typing import Literal

from doa_dl.errors import require
from doa_dl.recordings.options import OPTION_NAMES, ReadOptions
from doa_dl.settings.schema import Arguments, keys_of, require_read, setting, typed
from doa_dl.settings.usage import Watched

_ON_A_CLUSTER = ("slurm", "submitit_local")


@dataclass(frozen=True)
class DataSettings:
    """`data`: which recordings there are. Its other keys say how to read them, and are gathered in `reading`."""

    name: str
    path: str | None = None
    reading: ReadOptions = field(default_factory=ReadOptions)
    covariates: tuple[str, ...] | None = None
    skip_bad: bool = False
    unlabelled: bool = False
    unlabelled_path: str | None = None
    patients: int = setting(6, lowest=1, read_with=("simulated",))
    minutes: float = setting(40, read_with=("simulated",))
    seed: int = setting(0, lowest=0, read_with=("simulated",))
    agent: str | None = setting(None, read_with=("simulated", "vitaldb"))

    @classmethod
    def of(cls, given: Arguments) -> "DataSettings":
        require_read(given, {*keys_of(cls), *OPTION_NAMES} - {"reading"}, "data.")
        has_files = given.get("name") != "simulated" or given.get("unlabelled_path")
        for key in OPTION_NAMES:
            require(
                has_files or key in ("amplifier", "channels") or not given.get(key),
                f"data.{key} says how to read files, and data=simulated has none",
            )
        return typed(
            cls, given, "data.", reading=ReadOptions().updated({**given, "channels": given.get("channels") or None})
        )


@dataclass(frozen=True)
class CrossValidation(Watched):
    """`cv`: how the patients are split into folds."""

    key_prefix = "cv."
    name: Literal["lopo", "kfold", "by_site", "none", "leaky_epochs"] = "lopo"
    folds: int = setting(5, lowest=2, read_with=("kfold",))
    repeats: int = setting(1, lowest=1)
    validation_share: float = 0.0
    test_share: float = setting(0.2, read_with=("leaky_epochs",))
    labelled_patients: int | None = setting(None, lowest=1)
    seed: int | None = setting(None, lowest=0)

    def __post_init__(self) -> None:
        require(0 <= self.validation_share <= 0.5, "cv.validation_share must be from 0 to 0.5")
        require(0 < self.test_share < 1, "cv.test_share must lie between 0 and 1")
        require(
            self.labelled_patients is None or self.by_patient, f"cv.labelled_patients is not read with cv={self.name}"
        )

    @property
    def by_patient(self) -> bool:
        """Whether its folds keep whole patients out."""
        return self.name not in ("none", "leaky_epochs")


@dataclass(frozen=True)
class Loading(Watched):
    """`loader`: how training batches are drawn."""

    key_prefix = "loader."
    batch_size: int = setting(32, lowest=1)
    crop_s: float = 240
    steps_per_epoch: int = setting(50, lowest=1)
    length_exponent: float = 0.0

    def __post_init__(self) -> None:
        require(0 <= self.length_exponent <= 1, "loader.length_exponent must be from 0 to 1")
        require(self.crop_s > 0, f"loader.crop_s must be above 0, got {self.crop_s!r}")


@dataclass(frozen=True)
class Augmentation(Watched):
    """`augment`: changed copies of each recording. Each size is the most that is drawn, and 0 turns its change off."""

    key_prefix = "augment."
    copies: int = 0
    high_pass_hz: float = 2.0
    high_pass_share: float = 0.1
    noise_floor_uv: float = 0.8
    mains_uv: float = 100.0
    cautery_per_min: float = 0.3
    dropouts_per_min: float = 0.1
    resting_share: float = 0.0

    def __post_init__(self) -> None:
        require(self.copies <= 100, "augment.copies must be a whole number up to 100")
        require(min(vars(self).values()) >= 0, "no setting of augment may be negative")
        require(self.high_pass_hz > 0, "augment.high_pass_hz must be above 0; high_pass_share=0 turns it off")


@dataclass(frozen=True)
class Faults(Watched):
    """`faults`: the share of crops that stay clean, how many batches a faulty one serves, and each family's chance.

    `artefacts` is a folder of recorded ones, and `artefacts_sfreq` the rate of those that state none. The families
    stand in the order in which they act: the patient, what reaches the electrodes, and the device.
    """

    key_prefix = "faults."
    clean_share: float = 0.0
    reuse: int = setting(1, lowest=1)
    artefacts: str | None = None
    artefacts_sfreq: float | None = None
    join: float = 0.0
    amplifier: float = 0.0
    muscle: float = 0.0
    gain: float = 0.0
    suppression: float = 0.0
    interruption: float = 0.0
    no_eeg: float = 0.0
    noise: float = 0.0
    band: float = 0.0
    drift: float = 0.0
    periodic: float = 0.0
    heart: float = 0.0
    eyes: float = 0.0
    spikes: float = 0.0
    cautery: float = 0.0
    filter: float = 0.0
    digitiser: float = 0.0
    loss: float = 0.0

    def __post_init__(self) -> None:
        for key in ("clean_share", *FAMILIES):
            value = getattr(self, key)
            require(0 <= value <= 1, f"faults.{key} must be a share from 0 to 1, got {value!r}")
        if self.artefacts_sfreq is not None:
            require(self.artefacts, "faults.artefacts_sfreq is the rate of faults.artefacts, which is not set")
            require(self.artefacts_sfreq > 0, f"faults.artefacts_sfreq must be above 0, got {self.artefacts_sfreq}")

    def __bool__(self) -> bool:
        return any(getattr(self, family) for family in FAMILIES) and self.clean_share < 1


FAMILIES = tuple(keys_of(Faults)[keys_of(Faults).index("join") :])


@dataclass(frozen=True)
class Scoring(Watched):
    """The keys that say what a run is scored on, and how much of that its report draws."""

    scoring: Literal["common", "own_epochs"]
    transition_min: float | None
    monitors: tuple[str, ...] | None
    report_traces: int = setting(lowest=0)

    def __post_init__(self) -> None:
        require(
            self.transition_min is None or self.transition_min > 0,
            f"transition_min must be a number of minutes above 0, or null, got {self.transition_min!r}",
        )


Metric = Literal[
    "mae", "rmse", "r", "pk", "rho", "auroc", "brier", "accuracy", "coverage", "class_accuracy", "class_brier"
]


@dataclass(frozen=True)
class Search:
    """`search`: values among which each fold chooses, on so many inner `folds` of its own training patients."""

    grid: Arguments | None = None
    folds: int | None = setting(None, lowest=2)
    metric: Metric | None = None

    def __post_init__(self) -> None:
        for key in ("folds", "metric"):
            require(self.grid or getattr(self, key) is None, f"search.{key} is read only with a search.grid")


@dataclass(frozen=True)
class Launcher:
    """`launcher`: where the fits run."""

    name: Literal["local", "slurm", "submitit_local"]
    max_requeues: int = setting(3, lowest=0, read_with=_ON_A_CLUSTER)
    resources: Arguments | None = setting(None, read_with=_ON_A_CLUSTER)

    @property
    def is_local(self) -> bool:
        return self.name == "local"


@dataclass(frozen=True)
class Tracking(Watched):
    """`tracking`: the run's record in MLflow."""

    key_prefix = "tracking."
    enabled: bool
    uri: str | None
    experiment: str
    register_as: str | None

    def __post_init__(self) -> None:
        if self.register_as is not None:
            require(self.enabled, "tracking.register_as needs tracking.enabled=true")
            require(
                re.fullmatch(r"[^/:@]+", self.register_as.strip()),
                f"tracking.register_as must be a name without / : or @, got {self.register_as!r}",
            )
