"""Splitting a cohort by patient."""

import math
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from doa_dl.cohorts.sites import patients_by_site
from doa_dl.data.cases import Case
from doa_dl.errors import did_you_mean, require
from doa_dl.settings.sections import CrossValidation

FINAL = "final"


@dataclass(frozen=True)
class Fold:
    name: str
    repeat: int
    seed: int
    train: tuple[str, ...]
    validation: tuple[str, ...] = ()
    test: tuple[str, ...] = ()
    leaky_test_share: float = 0.0
    label_withheld: tuple[str, ...] = ()  # patients who would train, but for `cv.labelled_patients`
    kept_out: tuple[str, ...] = ()  # further patients, whose EEG may not even pretrain
    split_seed: int | None = None  # that drew it, if that is not its `seed`

    def leaky_test_rows(self, recording: str, rows: int) -> np.ndarray:
        """Which windows of a recording a leaky split tests on. All False in a split by patient."""
        seed = self.seed if self.split_seed is None else self.split_seed
        return np.random.default_rng([seed, zlib.crc32(recording.encode())]).random(rows) < self.leaky_test_share


def named_split(patients: Iterable[str], validation: Sequence[str], test: Sequence[str], seed: int) -> Fold:
    """The fold in which all train who are not named for `validation` or `test`."""
    everyone, sides = sorted(set(patients)), []
    for side, named in (("validation", validation), ("test", test)):
        sides.append(tuple(sorted({named} if isinstance(named, str) else set(map(str, named)))))
        for patient in sides[-1]:
            require(
                patient in everyone,
                f"{side} names {patient}, who is not among the patients{did_you_mean(patient, everyone)}",
            )
    both = sorted(set(sides[0]) & set(sides[1]))
    require(not both, f"{', '.join(both)} cannot both validate and test")
    train = tuple(patient for patient in everyone if patient not in sides[0] + sides[1])
    return Fold("fit", 0, seed, train, sides[0], sides[1])


def plan_folds(cv: CrossValidation, cases: Sequence[Case], seed: int, cohort: str) -> list[Fold]:
    """`split_patients` for the labelled cases, if the `cohort` of that name has enough patients and sites."""
    labelled = [case for case in cases if case.labelled] or cases  # none is, for pretraining alone
    patients, needed = {case.patient for case in labelled}, {"lopo": 2, "kfold": cv.folds}.get(cv.name, 1)
    require(
        len(patients) >= needed,
        f"{cohort}: has {len(patients)} patient{'s' * (len(patients) != 1)}, and cv={cv.name} needs at least {needed}. "
        f"Add patients, {'lower cv.folds, ' * (cv.name == 'kfold')}or train without testing with cv=none",
    )
    if cv.name != "by_site":
        return split_patients(cv, patients, seed)
    sites, with_unlabelled = (_checked_sites(own, cohort) for own in (labelled, cases))
    return [
        replace(fold, kept_out=tuple(one for site in with_unlabelled if {*site} & {*fold.test} for one in site))
        for fold in split_patients(cv, patients, seed, sites)
    ]


def _checked_sites(cases: Sequence[Case], cohort: str) -> list[list[str]]:
    """The patients of each site. There must be several sites, and each patient must be at exactly one."""
    sites = list(patients_by_site(cases).values())
    require(
        len(sites) >= 2,
        f"{cohort}: cv=by_site needs at least two sites, and it has {len(sites)}. "
        "List the recordings in a manifest with a column named site",
    )
    counts = Counter(patient for site in sites for patient in site)
    astray = [f"{one} is at {counts[one]}" for one in sorted({case.patient for case in cases}) if counts[one] != 1]
    require(not astray, f"{cohort}: cv=by_site needs each patient at one site, but {', '.join(astray[:20])}")
    return sites


def split_patients(
    cv: CrossValidation, patients: Iterable[str], seed: int, sites: Sequence[Sequence[str]] = ()
) -> list[Fold]:
    """Every fold of every repeat, then the final fit on everyone. They depend on these arguments alone."""
    everyone = tuple(sorted(set(patients)))
    final = Fold(FINAL, 0, seed, everyone)
    if cv.name == "none":
        return [final]
    folds = _draw_folds(cv, everyone, seed, sites)
    if cv.seed is not None:
        held = _draw_folds(cv, everyone, cv.seed, sites)
        folds = [replace(fold, seed=drawn.seed, split_seed=fold.seed) for fold, drawn in zip(held, folds, strict=True)]
    return [*folds, final]


def _draw_folds(
    cv: CrossValidation, everyone: tuple[str, ...], seed: int, sites: Sequence[Sequence[str]]
) -> list[Fold]:
    plan = []
    for repeat in range(cv.repeats):
        rng = np.random.default_rng([seed, repeat])
        for number, test in enumerate(_test_groups(cv, everyone, rng, sites), start=1):
            name = f"repeat{repeat + 1}-" * (cv.repeats > 1) + f"fold{number:02d}"
            fold_seed = int(rng.integers(2**31))
            if cv.name == "leaky_epochs":
                plan.append(Fold(name, repeat, fold_seed, everyone, (), everyone, cv.test_share))
                continue
            rest = [patient for patient in everyone if patient not in test]
            held = min(math.ceil(cv.validation_share * len(rest)), len(rest) - 1)
            validation = tuple(sorted(rest[place] for place in rng.permutation(len(rest))[:held]))
            train = tuple(patient for patient in rest if patient not in validation)
            fold = Fold(name, repeat, fold_seed, train, validation, test)
            plan.append(fold if cv.labelled_patients is None else _with_fewer_labels(fold, cv.labelled_patients))
    return plan


def inner_folds(fold: Fold, count: int) -> list[Fold]:
    """A fold's training patients in `count` parts, each tested in turn. What the fold keeps out, these keep out too."""
    require(len(fold.train) > 1, f"search.grid needs two training patients or more, and {fold.name} has one")
    *parts, _ = split_patients(CrossValidation("kfold", min(count, len(fold.train))), fold.train, fold.seed)
    kept_out = (*fold.kept_out, *fold.test)
    return [
        replace(
            fold, name=f"{fold.name}-inner{number}", seed=part.seed, train=part.train, test=part.test, kept_out=kept_out
        )
        for number, part in enumerate(parts, start=1)
    ]


def _with_fewer_labels(fold: Fold, count: int) -> Fold:
    """The patients of a smaller number are among those of a larger one, so that a learning curve is paired."""
    require(
        count <= len(fold.train),
        f"cv.labelled_patients is {count}, but {fold.name} trains on {len(fold.train)} patients",
    )
    drawn = [fold.train[place] for place in np.random.default_rng([fold.seed, 1]).permutation(len(fold.train))]
    return replace(fold, train=tuple(sorted(drawn[:count])), label_withheld=tuple(sorted(drawn[count:])))


def _test_groups(
    cv: CrossValidation, patients: tuple[str, ...], rng: np.random.Generator, sites: Sequence[Sequence[str]]
) -> list[tuple[str, ...]]:
    if cv.name == "by_site":
        return [tuple(site) for site in sites]
    if cv.name == "lopo":
        return [(patient,) for patient in patients]
    if cv.name == "kfold":
        groups = np.array_split(rng.permutation(len(patients)), cv.folds)
        return [tuple(patients[place] for place in sorted(group)) for group in groups]
    return [patients]
