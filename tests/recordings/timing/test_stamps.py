import numpy as np
import pytest

from doa_dl.errors import UserError
from doa_dl.recordings.timing import regular, stamps
from doa_dl.recordings.timing.counters import counter_in
from doa_dl.recordings.timing.stamps import from_stamps


def on_arrival(seconds, sfreq, packet, jitter_s, lost_share=0.0, seed=0):
    """The true time of each sample that arrived, and its packet's stamp."""
    rng, packets = np.random.default_rng(seed), round(seconds * sfreq / packet)
    arrived_s = np.maximum.accumulate(np.arange(packets) * packet / sfreq + rng.exponential(jitter_s, packets))
    kept = np.repeat((rng.random(packets) >= lost_share) | (np.arange(packets) < 10), packet)
    return (np.arange(packets * packet) / sfreq)[kept], np.repeat(arrived_s, packet).round(3)[kept]


@pytest.mark.parametrize(("sfreq", "packet", "jitter_s"), [(256, 12, 0.002), (256, 12, 0.05), (250, 125, 0.02)])
def test_jitter_is_no_loss(sfreq, packet, jitter_s):
    time_s, stamps_s = on_arrival(600, sfreq, packet, jitter_s)
    timebase = from_stamps(stamps_s, None)
    assert (timebase.sfreq, timebase.size, timebase.doubts) == (sfreq, len(time_s), ())


@pytest.mark.parametrize("lost_share", [0.002, 0.01, 0.08])
def test_single_lost_packets_are_gaps_and_leave_the_rate_alone(lost_share):
    time_s, stamps_s = on_arrival(600, 256, 12, 0.002, lost_share)
    timebase = from_stamps(stamps_s, None)
    assert timebase.sfreq == pytest.approx(256, rel=2e-4)
    assert np.abs(timebase.time_s() - time_s).max() < 0.25
    assert timebase.size - len(time_s) == pytest.approx(256 * time_s[-1] + 1 - len(time_s), rel=0.1)
    assert bool(timebase.doubts) == (lost_share > 0.05)


def test_a_crystal_that_is_off_does_not_let_the_labels_drift():
    time_s, stamps_s = on_arrival(3600, 250.2, 10, 0.005)
    timebase = from_stamps(stamps_s, None, stated_sfreq=250)
    assert np.abs(timebase.time_s() - time_s).max() < 0.1
    assert "would drift" in timebase.notes[-1]


def test_a_rate_that_the_stamps_contradict_is_refused_if_given_and_doubted_if_stated():
    stamps_s = on_arrival(60, 256, 12, 0.002)[1]
    with pytest.raises(UserError, match="say 256 Hz"):
        from_stamps(stamps_s, 128)
    timebase = from_stamps(stamps_s, None, stated_sfreq=128)
    assert timebase.sfreq == 256
    assert "states 128 Hz" in timebase.doubts[0]


@pytest.mark.parametrize("second_hz", [89, 128, 160, 356])
@pytest.mark.parametrize("change_s", [10, 50, 100, 150, 190])
def test_a_change_of_rate_is_refused(second_hz, change_s):
    with pytest.raises(UserError, match="not evenly sampled"):
        from_stamps(np.r_[np.arange(0, change_s, 1 / 178), np.arange(change_s, 200, 1 / second_hz)], None)


def test_samples_that_were_held_up_and_then_came_in_a_rush_are_no_loss():
    time_s, stamps_s = on_arrival(120, 256, 12, 0.002)
    timebase = from_stamps(np.where(time_s > 50, np.maximum(stamps_s, 58 + (time_s - 50) / 50), stamps_s), None)
    assert (timebase.sfreq, timebase.size) == (256, len(time_s))


def test_blocks_that_lose_a_little_keep_their_own_rate():
    starts_s = np.arange(400) * 3.08
    timebase = from_stamps(np.repeat(np.floor(starts_s + 0.4), 24), 128, width=16)
    assert timebase.sfreq == 128
    np.testing.assert_allclose(timebase.time_s(384), starts_s, atol=0.25)


def test_a_counter_wraps_and_shows_what_was_lost():
    places = np.r_[0:300, 310:600]
    np.testing.assert_array_equal(counter_in(places % 256.0).places, places)
    assert counter_in(np.random.default_rng(0).integers(0, 256, 600).astype(float)) is None


def timebase_or_refusal(*arguments):
    try:
        timebase = from_stamps(*arguments)
    except UserError as error:
        return str(error)
    return timebase.sfreq, timebase.positions.tolist(), timebase.lengths.tolist(), timebase.notes, timebase.doubts


@pytest.mark.parametrize("seed", range(60))
def test_the_short_cut_for_unbroken_stamps_changes_nothing(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    sfreq, width = rng.choice([89, 128, 250.2, 256]), int(rng.choice([1, 1, 16]))
    steps = np.ones(rng.choice([3, 129, 4000]))
    steps[len(steps) // 2 :] = rng.choice([1, 1, 1, 1.2])
    steps[rng.choice([-1, min(64, len(steps) - 1)])] *= rng.choice([1, 1, 1, 0, 2, -1])  # at the edge of a block
    stamps_s = (rng.choice([0, 4321]) + steps.cumsum() * width / sfreq).round(rng.choice([3, 6]))
    arguments = stamps_s, rng.choice([None, None, 128]), rng.choice([None, 256]), width
    monkeypatch.setattr(regular, "_BLOCK_ROWS", 64)
    quick = timebase_or_refusal(*arguments)
    monkeypatch.setattr(stamps, "unbroken_run", lambda *_: None)
    assert quick == timebase_or_refusal(*arguments)


def with_shifting_delay(packet, seed):
    time_s, stamps_s = on_arrival(300, 250, packet, 0.003, seed=seed)
    return np.maximum.accumulate(
        stamps_s + np.random.default_rng(seed).uniform(0, 0.025, 20)[(time_s // 15).astype(int)]
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("packet", "cycle"), [(12, None), (30, None), (1, 256), (10, 100), (10, 10**9)])
def test_a_delay_that_shifts_is_no_loss_if_it_is_under_a_packet_or_a_counter_shows_none(packet, cycle, seed):
    stamps_s = with_shifting_delay(packet, seed)
    counter = cycle and counter_in(np.arange(len(stamps_s)) % float(cycle))
    assert from_stamps(stamps_s, None, 250, counter=counter).size == len(stamps_s)


def test_a_packet_that_came_short_is_still_a_loss():
    stamps_s = np.delete(on_arrival(120, 256, 12, 0.001)[1], np.s_[12_001:12_008])
    assert from_stamps(stamps_s, 256).size - len(stamps_s) == pytest.approx(7, abs=1)


@pytest.mark.parametrize("lost", [3, 256, 259, 1024])
def test_a_counter_that_wraps_and_the_stamps_together_size_a_loss_exactly(lost):
    places = np.delete(np.arange(30_000), np.s_[9_000 : 9_000 + lost])
    timebase = from_stamps(on_arrival(120, 250, 10, 0.004)[1][places], None, 250, counter=counter_in(places % 256.0))
    np.testing.assert_array_equal(timebase.positions, [0, 9_000 + lost])


def test_a_counter_of_packets_shows_the_rows_that_were_lost():
    places = np.r_[0:1200, 1224:4800]
    np.testing.assert_array_equal(counter_in(places // 12 % 256.0).places, places)
