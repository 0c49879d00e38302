import itertools
import re
import signal
import socket

import numpy as np
import pandas as pd
import requests
from playwright.sync_api import expect

from doa_dl.monitor import Monitor, Reading
from doa_dl.monitor.board import Board
from doa_dl.monitor.source import Source
from doa_dl.monitor.web import serving
from doa_dl.runs import train
from tests.devices import eeg_like_uv
from tests.helpers import BRIEF, assert_fits_laptop_and_tablet, wait_until, write_table

expect.set_options(timeout=30_000)
PAINTED = """(id) => {
  const canvas = document.getElementById(id);
  const pixels = canvas.getContext("2d").getImageData(50, 0, canvas.width - 50, canvas.height - 25).data;
  let coloured = 0;
  for (let at = 0; at < pixels.length; at += 4) coloured += Math.max(pixels[at + 1], pixels[at + 2]) > 150;
  return coloured;
}"""

COUNT_BEEPS = """() => {
  window.beeps = 0;
  Object.assign(OscillatorNode.prototype, { start: () => window.beeps++, stop: () => {} });
}"""


def address_of(process):
    return process.stderr.readline().removeprefix("Live page: ").strip()


def send(process, eeg_uv):
    process.stdin.write("".join(f"{value}\n" for value in eeg_uv))
    process.stdin.flush()


def test_the_page_never_shows_a_stale_number(page, start_monitor, tmp_path):
    process = start_monitor("-", "--sfreq", 128, "--web", "--port", 0, "--out", tmp_path / "log.csv", "--alert", 1, 2)
    page.goto(address_of(process))

    seeds = itertools.count()

    def stream_until(text, selector, make):
        wait_until(lambda: send(process, make()) or page.wait_for_timeout(150) or text in page.inner_text(selector))

    stream_until("Warming up", "#state", lambda: eeg_like_uv(0.1))
    expect(page.locator("#index")).to_have_text("– –")
    stream_until("Above 2", "#alert", lambda: eeg_like_uv(3, next(seeds)))
    assert page.inner_text("#index").isdigit()
    assert page.evaluate(PAINTED, "eeg") > 500

    page.evaluate(COUNT_BEEPS)
    page.check("#sound")
    wait_until(lambda: page.evaluate("window.beeps"))
    page.fill("#high", "100")
    expect(page.locator("#alert")).to_be_empty()

    stream_until("Unfamiliar", "#state", lambda: 30 * np.sin(2 * np.pi * 10 * np.arange(256) / 128))
    assert page.inner_text("#index") == "– –"
    assert page.inner_text("#quality") == "in doubt"
    assert re.match("log.csv from standard input.*amplifier: unknown", page.inner_text("#about"))
    stream_until("lead off", "#state", lambda: np.zeros(128))
    page.evaluate(COUNT_BEEPS)
    wait_until(lambda: send(process, np.zeros(128)) or page.evaluate("window.beeps"))
    assert "lead off" in page.inner_text("#state")
    assert page.inner_text("#index") == "– –"
    stream_until(" to ", "#interval", lambda: eeg_like_uv(3, next(seeds)))
    expect(page.locator("#state")).to_have_text("Source stalled")
    assert page.inner_text("#index") == "– –"
    stream_until(" to ", "#interval", lambda: eeg_like_uv(1, next(seeds)))
    process.kill()
    expect(page.locator("#state")).to_contain_text("lost")
    assert page.inner_text("#index") == "– –"


def test_a_late_page_gets_the_history_and_a_stuck_one_holds_nothing_up(page, start_monitor, tmp_path):
    path, log = write_table(tmp_path / "eeg.csv", eeg_like_uv(200)), tmp_path / "log.csv"
    (tmp_path / "eeg_bis.csv").write_text("time_s,bis\n" + "".join(f"{second},55\n" for second in range(5, 200, 5)))
    address = address_of(start_monitor(path, "--speed", 100, "--web", "--port", 0, "--out", log))
    with socket.create_connection(("127.0.0.1", int(address.rstrip("/").rpartition(":")[2]))) as stuck:
        stuck.sendall(b"GET /api/state HTTP/1.1\r\n")
        wait_until(lambda: requests.get(f"{address}api/state").json()["ended"])
    rows = requests.get(f"{address}api/state").json()["rows"]
    assert len(rows) == len(log.read_text().splitlines()) - 1 == 199
    assert rows[-1][4] == 55
    assert requests.get(f"{address}api/state", headers={"Host": "elsewhere.test"}).status_code == 400
    page.goto(address)
    for _ in range(2):
        expect(page.locator("#state")).to_have_text("Source ended")
        wait_until(lambda: page.evaluate(PAINTED, "history") > 100 and page.evaluate(PAINTED, "spectrogram") > 5000)
        page.reload()


def test_a_score_is_shown_with_its_own_unit_and_range(page, start_monitor, simulated, tmp_path):
    run = train([*BRIEF, "model=linear", "label=score", "label.scale=rass", "cv=none"], simulated)
    path = write_table(tmp_path / "eeg.csv", simulated["p0"].eeg_uv[: 128 * 100])
    (tmp_path / "eeg_scores.csv").write_text("time_s,RASS\n3,-2\n50,-2\n")
    page.add_init_script(
        "window.texts = new Set(); CanvasRenderingContext2D.prototype.fillText = (text) => window.texts.add(text);"
    )
    page.goto(address_of(start_monitor(path, "--speed", 3, "--web", "--port", 0, model=run.path)))
    expect(page.locator("#state")).to_have_text("points, -5 to 4")
    assert page.inner_text("#label") == "RASS"
    expect(page.locator("#reference")).to_have_text("-2.00")
    assert set(range(-5, 5)) <= set(page.evaluate("[...window.texts]"))


def test_every_picture_of_the_report_loads(page, quick_run):
    page.goto((quick_run.path / "report.html").as_uri())
    assert page.evaluate("[...document.images].map((image) => image.naturalWidth)") == [1100] * 8
    assert_fits_laptop_and_tablet(page)


def test_two_sides_are_shown_and_marked_events_are_saved_beside_the_log(page, start_monitor, tmp_path):
    time_s = np.arange(128 * 600) / 128
    columns = {"time_s": time_s, "Fp2 (uV)": eeg_like_uv(600), "Fp1 (uV)": 40 * np.sin(2 * np.pi * 12 * time_s)}
    pd.DataFrame(columns).to_csv(tmp_path / "eeg.csv", index=False)
    (tmp_path / "eeg_events.csv").write_text("time_s,event\n3,LOC\n590,ROC\n")
    flags = "--channels", "Fp2,Fp1", "--speed", 8, "--web", "--port", 0, "--out", tmp_path / "log.csv"
    page.goto(address := address_of(start_monitor(tmp_path / "eeg.csv", *flags)))
    expect(page.locator("#side-indices")).to_have_text(re.compile(r"– / \d+"))  # a sine is no EEG
    assert page.inner_text("#side0") == "Left Fp1"
    expect(page.locator("#sef")).to_have_text(re.compile(r"1[23] / \d+"))
    expect(page.locator("#muscle")).to_have_text(re.compile(r"-?\d+"))
    assert min(page.evaluate(PAINTED, name) for name in ("signs", "spectrogram", "spectrogram1")) > 50
    assert_fits_laptop_and_tablet(page)

    page.fill("#event", "=<b>cut, 1</b>")
    page.press("#event", "Enter")
    expect(page.locator("#marked")).to_contain_text("=<b>cut, 1</b> at ")
    page.click("button[value=Bolus]")
    expect(page.locator("#marked")).to_contain_text("Bolus at ")
    assert pd.read_csv(tmp_path / "log_events.csv")["event"].tolist() == ["'=<b>cut, 1</b>", "Bolus"]
    refused = [{"json": {"text": "x"}, "headers": {"Origin": "http://elsewhere.test"}}, {"data": "x"}, {"json": [1]}]
    assert [requests.post(f"{address}api/events", **one).status_code for one in refused] == [403, 415, 400]
    assert [text for _, text in requests.get(f"{address}api/state").json()["events"]] == [
        "LOC",
        "=<b>cut, 1</b>",
        "Bolus",
    ]


def test_marks_can_be_mended_and_tabs_share_their_limits(page, start_monitor, tmp_path):
    process = start_monitor("-", "--sfreq", 128, "--web", "--port", 0, "--out", tmp_path / "log.csv")
    page.goto(address := address_of(process))
    send(process, eeg_like_uv(20))
    expect(page.locator("#clock")).to_have_text("0:23")  # stalled since 0:20

    def saved():
        return pd.read_csv(tmp_path / "log_events.csv").to_numpy().tolist()

    text = "皮膚\u3000切開\u00a0می\u200cشود " + "long " * 10 + "end"
    page.fill("#event", text)
    page.dblclick("#marking button:text-is('Mark')")
    page.dblclick("button[value=Bolus]")
    expect(page.locator("#events li")).to_have_count(2)
    assert [name for _, name in saved()] == [text, "Bolus"]
    assert saved()[0][0] >= 23
    assert page.text_content("#events li:last-child bdi") == text

    page.click("#events li:first-child >> text=Correct")
    page.fill("#corrected-time", "0:05")
    page.fill("#corrected-text", "LOC")
    page.press("#corrected-text", "Enter")
    expect(page.locator("#events li:last-child")).to_contain_text("0:05LOC")
    page.dblclick("#events li:first-child >> text=Undo")
    expect(page.locator("#events li")).to_have_count(1)
    assert saved() == [[5.0, "LOC"]]

    other = page.context.browser.new_page()
    other.goto(address)
    page.fill("#high", "70")
    expect(other.locator("#high")).to_have_value("70")
    other.fill("#low", "8")
    expect(page.locator("#low")).to_have_value("8")
    other.fill("#low", "80")
    expect(other.locator("#limits-refused")).to_contain_text("must be under")
    expect(page.locator("#low")).to_have_value("40")
    other.close()
    assert requests.get(f"{address}api/state").json()["alert_range"] == [40, 70]

    assert page.inner_text("#sound-state") == "Sound is off"
    page.check("#sound")
    page.reload()
    expect(page.locator("#sound")).to_be_checked()
    expect(page.locator("#sound-state")).to_have_text(re.compile("Sound is (on|off until you click)"))

    expect(page.locator("#state")).to_have_text("Source stalled")
    process.send_signal(signal.SIGINT)
    assert f"Saved 1 marked event in {tmp_path / 'log_events.csv'}" in process.communicate()[1]
    page.evaluate(COUNT_BEEPS)
    page.wait_for_timeout(3000)  # longer than a lost connection takes to show
    assert (page.inner_text("#state"), page.evaluate("window.beeps")) == ("Session ended", 0)


def test_twelve_hours_of_two_channels_are_drawn_with_scores_as_a_series(page):
    events = [(60.0 * minute, f"MOAA/S {minute % 6}") for minute in range(720)] + [(9000.0, "Incision")]
    source = Source("night/bed 4.edf", 128, iter(()), live=False, channels=("Fp1", "Fp2"), events=events)
    board = Board(Monitor("pretrained", 128).card, source, (40, 60))
    board.add(np.tile(eeg_like_uv(4), (2, 1)), [Reading(4.0, 50.0, 1.0, "ok", 40.0, 60.0, suppression_ratio=0.0)])
    # One real row stands for each second, since to compute them all would take a minute.
    board._rows.extend((float(time_s), *board._rows[0][1:]) for time_s in range(5, 43_204))
    board._row_count, board._received, board.ended = 43_200, 43_203 * 128, True
    with serving(board, 0) as address:
        page.goto(address)
        page.select_option("#span", "43200")
        wait_until(lambda: page.evaluate(PAINTED, "spectrogram1") > 20_000)
        assert page.inner_text("#clock") == "12:00:03"
        assert page.inner_text("#recording") == "bed 4.edf"
        assert page.locator("#events li").all_text_contents() == ["2:30:00Incision"]
        assert page.inner_text("#score-names") == "MOAA/S: 5 (drawn from 0 to 5)"
        assert_fits_laptop_and_tablet(page)
