"""Where a span lies, and how the events that place it are read."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from doa_dl.errors import UserError
from doa_dl.recordings import read_recording
from doa_dl.study.span import Outline, Span
from tests.helpers import noise_uv, write_edf

NINE = datetime(2021, 3, 15, 9)
EVENTS = [(20, "LOC?"), (100, "Comment/LOC"), (200, "ROC"), (300, "LOC"), (500, "ROC"), (400, "Resp+"), (450, "Resp-")]
pytestmark = pytest.mark.filterwarnings("ignore")


def window(ends, events=EVENTS):
    (found,) = Span.of(*ends).windows([Outline(None, 600, events)])
    if isinstance(found, UserError):
        raise found
    return found


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        (("LOC", "roc"), (100, 500)),
        (("LOC+1min", "ROC - 30 s"), (160, 470)),
        (("LOC?", "resp+"), (20, 400)),
        ((60, "0:05:00"), (60, 300)),
        (("end-2min", None), (480, 600)),
        (("start+1min", "end-0:01:00"), (60, 540)),
    ],
)
def test_a_span_by_events_or_times(ends, expected):
    found = window(ends)
    assert (found[:2], found.notes) == (expected, ())


@pytest.mark.parametrize(
    ("ends", "message"),
    [(("10:00", None), "must be an event"), ((9, 3), "must lie after"), (("Resp", None), "no event")],
)
def test_a_span_that_cannot_be_placed_is_refused(ends, message):
    with pytest.raises(UserError, match=message):
        window(ends)


def test_what_lies_outside_the_eeg_is_named_and_counted():
    assert window((None, "15min")).cut_s == 300
    early = window(("LOC", None), [(-30, "LOC"), (700, "out")])
    assert (early.start_s, early.cut_s, early.n_events_outside) == (0, 30, 2)
    assert "LOC lies 30 s before the start" in early.notes[0]
    with pytest.raises(UserError, match="365 days before"):
        window(("LOC", None), [(-365 * 86_400, "LOC")])


def part(start_min, events=()):
    return Outline(NINE + timedelta(minutes=start_min), 120, events)


def test_a_span_runs_over_a_patients_files_in_the_order_of_time():
    parts = [part(5, [(50, "ROC")]), part(0, [(80, "LOC")]), part(2), part(7)]
    last, first, middle, after = Span.of("LOC", "ROC").windows(parts)
    assert [found[:4] for found in (first, middle, last)] == [(80, 120, 80, 0), (0, 120, -40, 0), (0, 50, -220, 60)]
    assert after is None
    assert [found and found[:2] for found in Span.of("end-3min", None).windows(parts)] == [
        (60, 120),
        None,
        None,
        (0, 120),
    ]


def test_two_operations_keep_their_own_spans():
    events = [(10, "LOC"), (100, "ROC")]
    for ends, later_min in ((("LOC", "ROC"), 3), ((10, 100), 24 * 60)):
        assert [found[:2] for found in Span.of(*ends).windows([part(0, events), part(later_min, events)])] == [
            (10, 100)
        ] * 2


def read_with(tmp_path, text, name="p_events.csv"):
    (tmp_path / name).write_text(text)
    return read_recording(write_edf(tmp_path / "p.edf", {"Fp1": (noise_uv(200), 128, "uV")}, NINE))


@pytest.mark.parametrize(
    "text",
    [
        "time (mm:ss),event\n01:00,LOC\n2:30.0,ROC",
        "min:sec;event\n1:00;LOC\n2:30;ROC",
        "elapsed,event\n00:01:00,LOC\n00:02:30,ROC",
        "time,event\n1970-01-01 09:01:00,LOC\n1970-01-01 09:02:30,ROC",
        "time,event\n1899-12-30 09:01:00,LOC\n1899-12-30 09:02:30,ROC",
        "onset,duration,description\n1970-01-01 00:01:00,0,LOC\n1970-01-01 00:02:30,0,ROC",
        "time,event\n09:01:00+01:00,LOC\n10:02:30+02:00,ROC",
        "time (s),event\n150,ROC\n60,LOC",
        "# MNE-Annotations\n# orig_time : 2021-03-15 08:59:50\n# onset, duration, description\n70,0,LOC\n160,0,ROC",
    ],
)
def test_events_are_placed_however_their_time_is_written(tmp_path, text):
    assert read_with(tmp_path, text).events == ((60, "LOC"), (150, "ROC"))


def test_a_first_row_that_cannot_be_read_does_not_vanish(tmp_path):
    recording = read_with(tmp_path, "time (min),event\nca. 2.5,LOC\n3,ROC")
    assert "line 2: 'ca. 2.5'" in recording.label_problems["events"]


def test_bad_annotations_give_their_stretches(tmp_path):
    recording = read_with(tmp_path, "onset,duration,description\n10,5,BAD_muscle\n30,2,BAD_muscle\n50,9,badminton")
    np.testing.assert_array_equal(recording.bad_spans_s, [(10, 15), (30, 32)])


def with_events(folder, text):
    write_edf(folder / "p.edf", {"Fp1": (noise_uv(600), 128, "uV")}, start=NINE)
    (folder / "p_events.csv").write_text(text.replace("|", "\n"))
    return read_recording(folder / "p.edf")


@pytest.mark.parametrize(
    "text",
    [
        "time (min),duration,event|2,0,LOC|3,1,BAD_muscle",
        "time,duration,event|09:02:00,,LOC|09:03:00,00:01:00,BAD_muscle",
        "onset,duration,event|120,,LOC|180,1 min,BAD_muscle",
    ],
)
def test_a_rejected_minute_however_it_is_written(tmp_path, text):
    assert list(with_events(tmp_path, text).bad_spans_s) == [(180, 240)]


@pytest.mark.parametrize(
    ("text", "message"),
    [("time,event|8:00,LOC|9:30,ROC", "minutes and seconds"), ("time,event|9h02,LOC|9h08,ROC", "none of its times")],
)
def test_events_that_cannot_be_placed_say_why(tmp_path, text, message):
    assert message in with_events(tmp_path, text).label_problems["events"]
