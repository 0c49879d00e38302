"""The methods for a paper. They say only what was done, with the settings that were used."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd

from doa_dl import __version__
from doa_dl.recordings.formats import ntuh
from doa_dl.report.formatting import counted
from doa_dl.report.papers import citations
from doa_dl.study import measures, spectra
from doa_dl.study.predicting import model_sha256

if TYPE_CHECKING:
    from doa_dl.study.writing import Findings

_METHODS = {
    "Mann-Whitney": "the Hodges-Lehmann shift with the Mann-Whitney test",
    "Wilcoxon": "the Hodges-Lehmann shift with Wilcoxon’s signed-rank test",
    "Welch": "the difference of means with Welch’s t-test",
    "paired t": "the mean difference with the paired t-test",
    "partly paired t": "the difference of means with the t-test for partially overlapping samples",
    "least squares": "ordinary least squares",
    "least squares, clustered by patient": "least squares with standard errors from a jackknife over patients",
}
_SHIFT = "Hodges and Lehmann (1963), Ann Math Stat 34:598."
_SOURCES = {
    "Mann-Whitney": _SHIFT,
    "Wilcoxon": _SHIFT,
    "partly paired t": "Derrick, Russ, Toher and White (2017), J Mod Appl Stat Methods 16:137.",
}
_MULTITAPER = "Thomson (1982), Proc IEEE 70:1055."
_APERIODIC = "Donoghue et al. (2020), Nat Neurosci 23:1655."
_AWAKE_ADULTS = "Zyma et al. (2019), Electroencephalograms during mental arithmetic task performance, Data 4:14."
_ARTEFACTS = (
    "Moody and Mark (2001), The impact of the MIT-BIH Arrhythmia Database, IEEE Eng Med Biol 20(3):45.",
    "Moody, Muldrow and Mark (1984), A noise stress test for arrhythmia detectors, Computers in Cardiology 11:381.",
)


def _literal(text: object) -> str:
    """A user's text, so that Markdown shows it as it is."""
    return (
        re.sub(r"([\\`*_\[\]#|!~$])", r"\\\1", " ".join(str(text).split())).replace("&", "&amp;").replace("<", "&lt;")
    )


def _listed(values: Iterable[object]) -> str:
    return " or ".join(dict.fromkeys(f"{one:g}" if isinstance(one, float) else _literal(one) for one in values))


def methods_text(findings: "Findings") -> str:
    """Write `methods.md`."""
    reader = findings.reader
    paragraphs = [_recordings(findings), _index(findings), _suppression(findings), _spectra(findings.tables.cases)]
    cited = [_MULTITAPER, _APERIODIC, *citations(reader.model.method)]
    if reader.name == "pretrained" or "suppressed" not in reader.model.outputs:
        cited += [ntuh.CREDIT, _AWAKE_ADULTS, *_ARTEFACTS]
    comparisons = findings.tables.comparisons
    if comparisons is not None:
        paragraphs.append(_statistics(comparisons, findings))
        cited += [_SOURCES[test] for test in comparisons["test"].unique() if test in _SOURCES]
        cited.append("Holm (1979), Scand J Stat 6:65.")
    paragraphs.append([_literal(caution) for caution in findings.cautions])
    text = "\n\n".join(" ".join(sentences) for sentences in paragraphs if sentences)
    references = "".join(f"- {source}\n" for source in dict.fromkeys(cited))
    return f"# Methods\n\n{text}\n\n## To cite\n\n{references}"


def _recordings(findings: "Findings") -> list[str]:
    cases = findings.tables.cases
    patients = findings.patients
    sentences = [
        f"We analysed {counted(len(cases), 'recording')} of {counted(cases['patient'].nunique(), 'patient')} with "
        f"doa_dl {__version__}, which is research software and not a medical device."
    ]
    n_unmatched = patients.loc[patients["listed"] & ~patients["matched"], "patient"].nunique()
    if n_unmatched:
        sentences.append(f"{counted(n_unmatched, 'listed patient')} had no recording.")
    if findings.problems:
        sentences.append(f"{counted(len(findings.problems), 'further recording')} could not be used.")
    n_cut = cases.loc[cases["cut_s"] > 1, "patient"].nunique()
    sentences.append(
        f"The EEG was channel {_listed(cases['channel'])} at {_listed(cases['sfreq_hz'])} Hz "
        f"(amplifier: {_listed(cases['amplifier'])}), and was summed up {_literal(findings.span.description)}"
        + (", as far as it was recorded." if n_cut else ".")
    )
    if n_cut:
        sentences.append(
            f"That cut {cases['cut_s'].sum() / 60:.1f} minutes off the span of {counted(n_cut, 'patient')}."
        )
    if cases["marked_bad_s"].any():
        sentences.append(f"We rejected {cases['marked_bad_s'].sum() / 60:.1f} minutes that were annotated as bad.")
    return sentences


def _index(findings: "Findings") -> list[str]:
    cases = findings.tables.cases
    model = findings.reader.model
    label = findings.label
    name = _literal(model.card.get("name", model.method.model["name"]))
    quantity = "an index that imitates BIS" if label.has_states else f"an estimate of {_literal(label.title)}"
    sentences = [
        f"The model {name} (SHA-256 {model_sha256(findings.reader.name)[:12]}) gave {quantity} "
        f"every {model.method.features['step_s']} s."
    ]
    blank = cases["blank_minutes"].sum()
    sentences.append(
        f"Time without an index ({blank:.1f} of {blank + cases['usable_minutes'].sum():.1f} minutes) was counted as "
        "blank, and in no range."
    )
    if findings.has_bis_quality:
        sentences.append("Recorded BIS was left out where it had a quality index under 50.")
    return sentences


def _suppression(findings: "Findings") -> list[str]:
    whose = "that" if "suppressed" in findings.reader.model.outputs else "doa_dl’s pretrained"
    return [
        f"A second counted as suppressed if {whose} model marked it so.",
        "The model learnt this from simulated episodes, has no threshold of amplitude, and has not been validated "
        "against real, annotated suppression.",
        f"Beside that, we counted the sound seconds that stayed within ±{findings.suppression_uv:g} µV once detrended, "
        "which weak waking EEG can do too.",
    ]


def _spectra(cases: pd.DataFrame) -> list[str]:
    n_rejected = cases["rejected_epochs"].sum()
    sentences = [
        f"Spectra were taken by multitaper (time-bandwidth product {spectra.TIME_BANDWIDTH}, {spectra.N_TAPERS} "
        f"tapers) in {spectra.EPOCH_S} s epochs of the unfiltered signal.",
        f"Of {n_rejected + cases['spectrum_epochs'].sum()} epochs, {n_rejected} were rejected, since they had a "
        f"gap, over {measures.MOST_FAULTY:.0%} of lost, flat or clipped samples, or were not taken for EEG "
        "by the model.",
    ]
    if cases["filled_s"].any():
        sentences.append(
            f"In the others, gaps of up to 0.2 s ({cases['filled_s'].sum():.1f} s in all) were interpolated."
        )
    if not cases["spectrum_epochs"].any():
        return sentences
    bands = ", ".join(f"{name} {low:g}-{high:g} Hz" for name, (low, high) in spectra.BANDS_HZ.items())
    return [
        *sentences,
        f"Band powers ({bands}; in dB of 1 µV², and as shares of their sum) are medians over the epochs.",
        "So is the 95% spectral edge (of 0.5-47 Hz, or up to half the rate), without mostly suppressed epochs.",
        "The aperiodic exponent is from a power law with Gaussian peaks, fitted to the median spectrum at "
        "{}-{} Hz.".format(*spectra.APERIODIC_HZ),
        "The alpha peak is the highest above that power law at {}-{} Hz.".format(*spectra.ALPHA_PEAK_HZ),
    ]


def _statistics(comparisons: pd.DataFrame, findings: "Findings") -> list[str]:
    design = findings.design
    by = _literal(design.by)
    sentences = ["The patient was the unit."]
    patients = findings.patients
    n_left_out = patients.loc[patients["usable"] & ~patients["compared"], "patient"].nunique()
    if n_left_out:
        sentences.append(f"{counted(n_left_out, 'patient')} lacked a value in the list, and took no part in this.")
    subject = f"Each measure’s slope over {by} was" if design.is_number else f"Differences between groups ({by}) were"
    adjusted = f", adjusted for {' and '.join(map(_literal, design.adjust))}" if design.adjust else ""
    by_ranks = comparisons["test"].isin(["Mann-Whitney", "Wilcoxon"])
    methods = " or ".join(_METHODS[test] for test in comparisons.loc[~by_ranks, "test"].unique())
    if by_ranks.any():
        shifts = " or ".join(_METHODS[test] for test in comparisons.loc[by_ranks, "test"].unique())
        others = "durations and the spectral edge"
        if (comparisons["design"] == "partly paired").any():
            others = f"partly paired samples, {others}"
        methods = f"{shifts} and, for {others}, by {methods}"
    sentences.append(f"{subject} estimated by {methods}{adjusted}.")
    sentences.append(
        "Each 95% interval comes from the same two-sided test as its p, and is not corrected. Corrected p-values are "
        f"Holm’s, over {counted(comparisons['p'].notna().sum(), 'test')}."
    )
    n_without = comparisons["low"].isna().sum()
    if n_without:
        sentences.append(f"No interval could be given for {n_without} of the {len(comparisons)} comparisons.")
    return sentences
