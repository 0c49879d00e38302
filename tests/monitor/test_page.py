import itertools
import re
import socket

import numpy as np
import pandas as pd
import requests
from playwright.sync_api import expect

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

    page.evaluate(
        """() => {
          window.beeps = 0;
          Object.assign(OscillatorNode.prototype, { start: () => window.beeps++, stop: () => {} });
        }"""
    )
    page.check("#sound")
    wait_until(lambda: page.evaluate("window.beeps"))
    page.fill("#high", "100")
    expect(page.locator("#alert")).to_be_empty()

    stream_until("Unfamiliar", "#state", lambda: 30 * np.sin(2 * np.pi * 10 * np.arange(256) / 128))
    assert page.inner_text("#index") == "– –"
    assert "amplifier: unknown" in page.inner_text("#about")
    stream_until("lead off", "#state", lambda: np.zeros(128))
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
    (tmp_path / "log_events.csv").write_text("of an earlier case")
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
    assert pd.read_csv(tmp_path / "log_events_2.csv")["event"].tolist() == ["'=<b>cut, 1</b>", "Bolus"]
    assert (tmp_path / "log_events.csv").read_text() == "of an earlier case"
    refused = [{"json": {"text": "x"}, "headers": {"Origin": "http://elsewhere.test"}}, {"data": "x"}, {"json": [1]}]
    assert [requests.post(f"{address}api/events", **one).status_code for one in refused] == [403, 415, 400]
    assert [text for _, text in requests.get(f"{address}api/state").json()["events"]] == [
        "LOC",
        "=<b>cut, 1</b>",
        "Bolus",
    ]
