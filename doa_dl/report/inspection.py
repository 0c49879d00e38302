"""`inspect`: what the readers made of a file or a cohort, so that a misread shows before training."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from doa_dl.cohorts.identity import fingerprint, same_recordings
from doa_dl.cohorts.manifest import is_manifest
from doa_dl.cohorts.opening import open_cohort
from doa_dl.errors import UserError, require
from doa_dl.files import atomic_path, write_text
from doa_dl.preprocess.quality import FAULTS, fault_shares_of
from doa_dl.preprocess.survey import suggested_amplifier
from doa_dl.progress import Progress
from doa_dl.recordings.agents import is_agent_track
from doa_dl.recordings.amplifier import UNKNOWN
from doa_dl.recordings.formats.mne_raw import FOLDER_SUFFIXES
from doa_dl.recordings.ledger import NOT_USED
from doa_dl.recordings.montage import each_channel, samples_of
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.reading import read_file
from doa_dl.recordings.recording import Recording, Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.dose_names import dose_heading
from doa_dl.report.terminal import print_table
from doa_dl.settings.sections import DataSettings

_LABEL_HOLDS_S = 10
_MAX_DRAWN = 100
_MAX_EVENTS = 40


def inspect(path: Path, options: ReadOptions, plot: Path | None) -> None:
    require(plot is None or plot.suffix in (".png", ".html"), f"{plot}: --plot writes .png or .html")
    if (path.is_dir() and path.suffix.lower() not in FOLDER_SUFFIXES) or is_manifest(path, options):
        require(plot is None or plot.suffix == ".html", f"{plot}: a cohort is drawn as .html")
        _inspect_cohort(path, options, plot)
        return
    recording = read_file(path, options)
    print(path)
    for key, value in (_facts(recording) | _amplifier_facts(recording)).items():
        print(f"  {key + ':':10} {value}")
    for facts in map(_facts, each_channel(recording)[1:]):
        print(f"  also:      {facts['channel']}: {facts['amplitude']}, gaps {facts['gaps']}, {facts['quality']}")
    for note in _notes(recording):
        print(f"  note:      {note}")
    for part in recording.unused:
        print(f"  not used:  {part}")
    for doubt in _doubts(recording):
        print(f"  doubt:     {doubt}")
    tracks = [_track_row(name, track, recording) for name, track in recording.tracks.items()]
    if tracks:
        print_table(("track", "understood as", "unit", "values", "range", "from", "to", "covers"), tracks)
    elif not recording.events:
        print("  labels:    none")
    if recording.events:
        times_s = defaultdict(list)
        for time_s, text in recording.events:
            times_s[" ".join(filter(str.isprintable, text[:60].split()))].append(time_s)
        rows = [(text, str(len(own)), f"{own[0]:.1f} s", f"{own[-1]:.1f} s") for text, own in times_s.items()]
        print_table(("event", "times", "first", "last"), rows[:_MAX_EVENTS])
        print(f"  and {len(rows) - _MAX_EVENTS} other events\n" * (len(rows) > _MAX_EVENTS), end="")
    if plot:
        from doa_dl.report import recording_plot

        if plot.suffix == ".png":
            with atomic_path(plot) as scratch:
                recording_plot.draw(recording).savefig(scratch, format="png")
        else:
            write_text(plot, recording_plot.page([(path.name, recording_plot.picture(recording))], []))
        print(f"Drawn: {plot}")


def _inspect_cohort(path: Path, options: ReadOptions, plot: Path | None) -> None:
    from doa_dl.report import recording_plot

    cohort = open_cohort(DataSettings("cohort", str(path), options))
    entries = cohort.entries
    rows, problems, fingerprints = [], [], []
    findings: dict[str, list[str]] = defaultdict(list)
    pictures: list[tuple[str, str]] = []
    with Progress() as progress:
        for entry in progress.track(entries, "reading", len(entries)):
            try:
                recording = entry.load()
            except UserError as error:
                problems.append(str(error))
                continue
            for kind, texts in (
                ("note: ", _notes(recording)),
                ("not used:", recording.unused),
                ("doubt:", _doubts(recording)),
            ):
                for text in texts:
                    findings[f"{kind} {text}"].append(entry.name)
            facts = _facts(recording)
            known = {role: track for name, track in recording.tracks.items() if (role := names.role_of(name))}
            found = [f"{role} {_coverage(_valid(role, track), recording):.0%}" for role, track in known.items()]
            found += dict.fromkeys(filter(None, map(_other_role, recording.tracks)))
            labels = ", ".join(
                [*found, *[f"{len(recording.events)} events"] * bool(recording.events), *entry.covariates]
            )
            columns = [facts[key] for key in ("channel", "rate", "length", "amplitude", "gaps", "quality")]
            amplifiers = [
                str(amplifier or UNKNOWN) for amplifier in (recording.amplifier, suggested_amplifier(recording))
            ]
            rows.append([entry.name, entry.patient, *columns, labels or "none", *amplifiers, entry.site or "–"])
            fingerprints.append(fingerprint(recording))
            if plot and len(pictures) < _MAX_DRAWN:
                pictures.append((entry.name, recording_plot.picture(recording)))
    problems += [
        f"{rows[copy][0]}: holds the same EEG as {rows[first][0]}"
        for copy, first in same_recordings(fingerprints, [row[1] for row in rows]).items()
    ]
    print(f"{path}: {len(rows)} recordings of {len({row[1] for row in rows})} patients")
    headings = ["recording", "patient", "channel", "rate", "length", "amplitude", "gaps", "quality", "labels"]
    headings += ["amplifier", "spectrum suggests", *["site"] * any(entry.site for entry in entries)]
    print_table(headings, [row[: len(headings)] for row in rows])
    for finding, recordings in sorted(
        findings.items(), key=lambda item: (item[0].startswith("doubt"), item[0].startswith("not used"))
    ):
        named = (
            "all" if len(recordings) == len(rows) > 1 else ", ".join(recordings[:5]) + ", ..." * (len(recordings) > 5)
        )
        print(f"{finding} ({named})")
    for part in cohort.unused:
        print(f"not used: {part}")
    if plot:
        write_text(plot, recording_plot.page(pictures, problems))
        print(f"Drawn: {plot}")
    require(
        not problems,
        f"{len(problems)} of {len(entries)} recordings cannot be used:"
        + "".join(f"\n  {problem}" for problem in problems),
    )


def _facts(recording: Recording) -> dict[str, str]:
    shares = fault_shares_of(recording.eeg_uv, recording.sfreq)
    lost = shares.mean(axis=0) if len(shares) else np.zeros(len(FAULTS))
    missing = np.isnan(recording.eeg_uv)
    gaps = int(missing[0] + (missing[1:] & ~missing[:-1]).sum())
    present = recording.eeg_uv[:: len(missing) // 1_000_000 + 1]
    present = present[~np.isnan(present)]
    low, high = np.quantile(present, (0.05, 0.95)) if len(present) else (np.nan, np.nan)
    minutes, seconds = divmod(round(recording.duration_s), 60)
    faults = "".join(f", {share:.1%} {fault}" for fault, share in zip(FAULTS, lost, strict=True) if share >= 0.0005)
    return {
        "channels": ", ".join(recording.channels),
        "channel": ", ".join(samples_of(recording)),
        "rate": f"{recording.sfreq:g} Hz",
        **_start(recording),
        "length": f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}",
        "amplitude": f"{low:.1f} to {high:.1f} µV",
        "gaps": f"{gaps} ({missing.sum() / recording.sfreq:.1f} s)" if gaps else "none",
        "quality": f"{1 - lost.sum():.1%} sound{faults}",
    }


def _start(recording: Recording) -> dict[str, str]:
    """The time of day alone: the date of an operation can identify a patient."""
    return {"start": f"{recording.start:%H:%M:%S}"} if recording.start else {}


def _amplifier_facts(recording: Recording) -> dict[str, str]:
    stated, suggested = recording.amplifier, suggested_amplifier(recording)
    origin = ", as the file tells" if stated and stated.from_file else ""
    return {
        "amplifier": f"{stated} ({stated.description()}){origin}" if stated else f"{UNKNOWN} (--amplifier states it)",
        "spectrum": f"suggests roughly: {suggested.description()}"
        if suggested
        else "too little, or too low a rate, to suggest one",
    }


def _notes(recording: Recording) -> list[str]:
    return [note for note in recording.notes if not note.startswith(NOT_USED)]


def _doubts(recording: Recording) -> list[str]:
    """With the tables of events and doses that cannot be read, which stop only the labels that need them."""
    return [
        *recording.doubts,
        *(text for part, text in recording.label_problems.items() if part in ("events", "doses")),
    ]


def _other_role(heading: str) -> str | None:
    if is_agent_track(heading):
        return "the agent's name"
    about = dose_heading(heading)
    return f"{about.drug} {about.kind or 'doses'}" if about and about.drug else names.scale_of(heading)


def _valid(role: str | None, track: Track) -> Track:
    return track.where(track.values > 0 if role == "bis" else track.values >= 0 if role else np.isfinite(track.values))


def _coverage(track: Track, recording: Recording) -> float:
    """The share of the EEG that has a recent value."""
    steps_s = np.diff(track.time_s)
    holds_s = max(_LABEL_HOLDS_S, 1.5 * np.median(steps_s)) if len(steps_s) else _LABEL_HOLDS_S
    until_s = np.minimum(track.time_s + holds_s, np.append(track.time_s[1:], np.inf))
    return float(
        (until_s.clip(0, recording.duration_s) - track.time_s.clip(0, recording.duration_s)).sum()
        / recording.duration_s
    )


def _track_row(name: str, track: Track, recording: Recording) -> list[str]:
    valid = _valid(names.role_of(name), track)
    spans = ["–"] * 3
    if len(valid.values):
        spans = [
            f"{valid.values.min():.4g} to {valid.values.max():.4g}",
            f"{valid.time_s[0]:.1f} s",
            f"{valid.time_s[-1]:.1f} s",
        ]
    counts = f"{len(valid.values)} of {len(track.values)}"
    return [
        name,
        names.role_of(name) or _other_role(name) or "–",
        track.unit or "–",
        counts,
        *spans,
        f"{_coverage(valid, recording):.0%}",
    ]
