"""A run's settings as a whole: `Settings` holds a `Fit`, which holds a `Recipe`, which holds a `Method`."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from doa_dl.errors import require
from doa_dl.locations import cache_dir
from doa_dl.plain import Plain, flatten
from doa_dl.plugins.loading import load_plugins
from doa_dl.settings.method import Method
from doa_dl.settings.schema import Arguments, keys_of, section, setting, typed
from doa_dl.settings.sections import (
    Augmentation,
    CrossValidation,
    DataSettings,
    Faults,
    Launcher,
    Loading,
    Metric,
    Scoring,
    Search,
    Tracking,
)
from doa_dl.settings.usage import NotedSetting, Watched


@dataclass(frozen=True)
class Recipe:
    """A method, and how its training data are drawn: all that a DataModule reads."""

    name: str
    method: Method
    loader: Loading
    augment: Augmentation
    faults: Faults
    data_name: str
    unlabelled: bool  # whether recordings without a label may serve pretraining

    @classmethod
    def of(cls, record: Arguments) -> "Recipe":
        return typed(
            cls,
            record,
            method=Method.of(record),
            loader=section(Loading, record, "loader"),
            augment=section(Augmentation, record, "augment"),
            faults=section(Faults, record, "faults"),
            data_name=record["data"]["name"],
            unlabelled=record["data"].get("unlabelled", False),
        )

    def drawing(self) -> Plain:
        """`loader`, `augment` and `faults`, as a model's card has them. A card is passed on, so it names no folder."""
        faults = asdict(replace(self.faults, artefacts=None, artefacts_sfreq=None)) if self.faults else {}
        return {"loader": asdict(self.loader), "augment": asdict(self.augment), "faults": faults}

    def plain(self) -> Plain:
        """What `of` takes."""
        method = self.method.plain()
        data = {"name": self.data_name, "unlabelled": self.unlabelled, **method.get("data", {})}
        faults = asdict(self.faults) if self.faults else {}
        return {"name": self.name, **method, **self.drawing(), "faults": faults, "data": data}


@dataclass(frozen=True)
class Fit(Watched):
    """All that one fit reads."""

    recipe: Recipe
    init_from: str | None
    trainer: Arguments
    callbacks: Arguments
    logger: Arguments
    optimizer: Arguments
    scheduler: Arguments
    patience: int | None = setting(lowest=1)
    snapshot_s: int = setting(lowest=0)
    threads: int = setting(lowest=1)
    stack_threads: int | None = setting(None, lowest=1)
    init_share: float | None = None

    def __post_init__(self) -> None:
        share = vars(self)["init_share"]  # so that no use is noted
        require(share is None or 0 <= share <= 1, f"init_share must be from 0 to 1, got {share!r}")


@dataclass(frozen=True)
class Variant:
    """A point of `search.grid`: its `values` by key, and the groups of the record that they change."""

    values: Plain
    groups: Plain


@dataclass(frozen=True)
class Settings:
    """Each part of a run takes its own section. `record` is the same as plain data, for the files that store it."""

    record: Plain = field(repr=False)
    variants: tuple[Variant, ...]
    overridden: tuple[str, ...] = field(compare=False)  # the keys that the user's overrides set
    data: DataSettings
    cv: CrossValidation
    fit: Fit
    search: Search
    scoring: Scoring
    launcher: Launcher
    tracking: Tracking
    plugins: tuple[str, ...]
    output_dir: str | None
    cache_dir: str | None
    sweep_metric: Metric
    seed: int = setting(lowest=0)
    jobs: int = setting(lowest=1)
    stack: int | Literal["auto"] | None = setting(lowest=1)

    @classmethod
    def of(cls, record: Plain, variants: tuple[Variant, ...] = (), overridden: tuple[str, ...] = ()) -> "Settings":
        return typed(
            cls,
            record,
            data=DataSettings.of(record["data"]),
            cv=section(CrossValidation, record, "cv"),
            fit=typed(Fit, record, recipe=Recipe.of(record)),
            scoring=typed(Scoring, record),
            launcher=section(Launcher, record, "launcher"),
            tracking=section(Tracking, record, "tracking"),
            search=section(Search, record, "search"),
            record=record,
            variants=variants,
            overridden=overridden,
        )

    def changed(self, **values: Any) -> "Settings":
        """A copy in which these keys of the record have other values."""
        return Settings.of(self.record | values, self.variants, self.overridden)

    def given_in_vain(self, used: Collection[str], has_noted_model: bool) -> list[str]:
        """List the keys that the user set and that are not `used`, of those whose use is noted.

        A model that is no network may have arguments of the same names as the `NotedSetting`s of one.
        """
        watched = {kind.key_prefix + name for kind in Watched.__subclasses__() for name in keys_of(kind)}
        watched |= NotedSetting.keys if has_noted_model else set()
        watched &= set(flatten(self.record))  # a whole group, such as `logger`, is a choice and no value
        watched |= {f"trainer.{name}" for name in self.fit.trainer}
        keys = dict.fromkeys(key.removeprefix("search.grid.") for key in self.overridden)
        return [key for key in keys if key in watched and key not in used and self.record.get(key) != {}]

    def with_plugins_loaded(self, *further: str) -> "Settings":
        """Import its `plugins` and any `further` ones. In the copy, each file is an absolute path."""
        return self.changed(plugins=load_plugins([*further, *self.plugins]))

    def with_data_in_memory(self) -> "Settings":
        """Without the keys of `data` that say where the recordings are and how to read them."""
        kept = ("channels", "covariates", "skip_bad", "amplifier", "unlabelled", "unlabelled_path")
        return self.changed(
            data={"name": "in_memory", "path": None}
            | {key: self.record["data"].get(key) for key in kept if key in self.record["data"]}
        )

    def with_method(self, method: Method) -> "Settings":
        """Its channels and covariates stay those of `data`."""
        return self.changed(**method.groups())

    @property
    def name(self) -> str:
        return self.fit.recipe.name

    @property
    def method(self) -> Method:
        return self.fit.recipe.method

    @property
    def cache_path(self) -> Path:
        """`cache_dir`, or else $DOA_DL_CACHE, or else the user's cache folder."""
        return Path(self.cache_dir or cache_dir()).expanduser().absolute()


_GATHERED = {
    "fit",
    "recipe",
    "method",
    "record",
    "data_name",
    "unlabelled",
    "variants",
    "overridden",
    "channels",
    "covariates",
}
TOP_KEYS = {key for kind in (Settings, Fit, Recipe, Method, Scoring) for key in keys_of(kind)} - _GATHERED
