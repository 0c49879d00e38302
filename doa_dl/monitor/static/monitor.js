// Polls the server and shows what it says. Any doubt about freshness blanks every number.
import { beep, showLimits } from "./alerts.js";
import * as charts from "./charts.js";
import { listEvents, mark, startEvents } from "./events.js";
import { LOST_MS, clock, element, show } from "./page.js";

const POLL_MS = 250, STALL_S = 2;
const ALERT_HZ = 880, NO_SIGNAL_HZ = 440;
const { MUSCLE, REFERENCE_VALUE, SIDES } = charts;
const REASONS = {
  warm_up: "Warming up",
  gap: "No signal: samples missing",
  flat: "Flat signal: lead off or saturated",
  clipped: "Signal saturated",
  unfamiliar: "Unfamiliar signal: not EEG that this model can vouch for",
  uncertain: "Uncertain: the patient may be waking, or the EEG is hard to read",
  implausible: "Too large for EEG: check the unit",
  stalled: "Source stalled",
  ended: "Source ended",
  stopped: "Session ended",
  lost: "Connection to the monitor lost",
};
// The share of sound samples may be 100% while the signal as a whole is in doubt.
const IN_DOUBT = ["uncertain", "unfamiliar", "implausible"];
let state = null, rows = [], askedAt = -Infinity, drawn = "", span = [0, 1];

function startSession(next) {
  rows = [];
  document.title = `${next.recording} · doa_dl monitor`;
  document.documentElement.classList.toggle("two", next.sides.length > 1);
  document.documentElement.classList.toggle("has-scores", Object.keys(next.scores).length > 0);
  next.sides.forEach((title, side) => show(`side${side}`, title));
  show("side-names", next.sides.map((title) => title.split(" ")[0]).join(" / "));
  show("recording", next.recording);
  const origin = next.live ? "live" : "replay", training = next.simulated ? " (trained on simulated data)" : "";
  show("model", `· ${origin} · ${next.model}${training} · amplifier: ${next.amplifier}`);
  startEvents(next);
}

async function poll() {
  let more = false;
  try {
    const since = state?.next ?? 0, asked = Date.now();
    const reply = await fetch(`/api/state?since=${since}`, { signal: AbortSignal.timeout(LOST_MS) });
    const next = await reply.json();
    const restarted = next.session !== state?.session;
    if (restarted) startSession(next);
    if (restarted && since > 0) Object.assign(next, { next: 0, more: true, rows: [] });
    for (const row of next.rows) {
      const bytes = (hex) => Uint8Array.from(hex.match(/../g) ?? [], (pair) => parseInt(pair, 16));
      rows.push(row.map((cell) => (typeof cell === "string" ? bytes(cell) : cell)));
    }
    rows.splice(0, Math.max(0, rows.length - next.history_s / next.step_s));
    [state, askedAt, more] = [next, asked, next.more];
  } catch {
    // render() reports it, from the age of the last answer.
  }
  render();
  setTimeout(poll, more ? 0 : POLL_MS);
}

function status() {
  const isLost = Date.now() - askedAt > LOST_MS;
  if (state.stopped) return "stopped";
  if (state.ended) return "ended";
  if (isLost) return "lost";
  if (state.silent_s > STALL_S + (state.time_s ? 0 : STALL_S)) return "stalled"; // the first lines are held for a while
  return state.latest?.status ?? "warm_up";
}

// Any blank sounds, but for the warm-up and an end that was meant.
function hasLostSignal(now) {
  return !["ok", "warm_up", "stopped"].includes(now) && (now !== "ended" || state.live);
}

function renderNumbers(now, range) {
  const isBis = state.label.has_states, ok = now === "ok", latest = state.latest;
  const flowing = !["lost", "ended", "stopped", "stalled"].includes(now);
  const written = (value) => (value === null || value === undefined ? "–" : value.toFixed(isBis ? 0 : 2));
  const shown = ok ? Number(written(latest.index)) : NaN;
  const depth = shown > 80 ? "Awake" : shown > 60 ? "Light" : shown > 40 ? "General anaesthesia" : "Deep";
  const current = flowing && !state.more;
  const minuteAgo = ok && current ? rows.findLast((row) => row[0] <= latest.time_s - 60)?.[1] : null;
  const change = minuteAgo === null || minuteAgo === undefined ? null : Number(written(latest.index - minuteAgo));
  const alert = shown < range[0] ? `Below ${range[0]}` : shown > range[1] ? `Above ${range[1]}` : "";
  show("index", ok ? written(latest.index) : "– –");
  const unit = state.label.levels ? `${state.label.unit}, ${state.label.range.join(" to ")}` : state.label.unit;
  show("state", ok ? (isBis ? depth : unit) : REASONS[now]);
  show("alert", alert);
  show("interval", ok && latest.lower !== null ? `${written(latest.lower)} to ${written(latest.upper)}` : "–");
  show("early", ok ? written(latest.early_index) : "–");
  show("trend", change === null ? "–" : `${change > 0 ? "↑" : change < 0 ? "↓" : "→"} ${written(Math.abs(change))}`);
  show("quality", IN_DOUBT.includes(now) ? "in doubt" : flowing && latest ? `${Math.round(100 * latest.quality)}%` : "–");
  show("suppression", (ok || now === "uncertain") && state.suppression_percent !== null ? `${Math.round(state.suppression_percent)}%` : "–");
  // Of the last few seconds, since one second alone jumps about.
  const recent = (place) => {
    const values = rows.slice(-5).map((row) => row[place]), sound = current && !["flat", "gap", "clipped"].includes(now);
    return sound && values.length && !values.includes(null) ? values.reduce((a, b) => a + b) / values.length : null;
  };
  show("sef", state.sides.map((_, side) => recent(SIDES + 2 * side + 1)?.toFixed(0) ?? "–").join(" / "));
  show("muscle", recent(MUSCLE) === null ? "–" : String(Math.round(recent(MUSCLE))));
  element("muscle-bar").value = recent(MUSCLE) ?? -10;
  show("side-indices", flowing ? state.side_indices.map(written).join(" / ") : "–");
  show("reference", current ? written(rows.at(-1)?.[REFERENCE_VALUE]) : "–");
  document.body.className = !ok ? "blank" : alert ? "alerting" : "";
  if (alert || hasLostSignal(now)) beep(alert ? ALERT_HZ : NO_SIGNAL_HZ);
  return flowing;
}

function renderHistory(range) {
  const spanS = Number(element("span").value), end = Math.max(spanS, Math.floor(state.now_s), state.time_s);
  span = [end - spanS, end];
  const events = state.events.filter(([at]) => at >= span[0]);
  // Twelve hours take a moment to draw, and move by less than a pixel in a second.
  const progress = Math.floor(Math.max(state.next * state.step_s, state.now_s) / Math.ceil(spanS / 3600));
  const sizes = [...document.querySelectorAll("canvas")].map((canvas) => [canvas.clientWidth, canvas.clientHeight]);
  const key = JSON.stringify([state.session, progress, state.ended, events, spanS, range, sizes]);
  if (key === drawn || state.more) return;
  drawn = key;
  const visible = rows.filter((row) => row[0] >= span[0]);
  charts.drawLane(events, span);
  charts.drawHistory(visible, span, state.step_s, state.label, range);
  charts.drawScores(state.scores, span, state.time_s);
  charts.drawSigns(visible, span);
  state.sides.forEach((_, side) => charts.drawSpectrogram(visible, span, state.step_s, side));
}

function renderScoreNames() {
  const names = Object.entries(state.scores).map(([title, series], place) => {
    const name = document.createElement("i");
    const values = series.map(([, value]) => value);
    const range = values.length ? ` (drawn from ${Math.min(...values)} to ${Math.max(...values)})` : "";
    name.textContent = `${title}: ${values.at(-1) ?? "–"}${range}`;
    name.style.color = charts.SCORE_COLOURS[place % charts.SCORE_COLOURS.length];
    return name;
  });
  element("score-names").replaceChildren(...names);
}

function render() {
  if (state === null) return show("state", REASONS.lost);
  const range = (state.alert_range ?? [null, null]).map((limit) => limit ?? NaN);
  const flowing = renderNumbers(status(), range);
  const from = status() === "ok" && state.latest.channel ? `, from ${state.latest.channel}` : "";
  show("label", (state.label.has_states ? "Index (imitates BIS)" : state.label.title) + from);
  show("clock", clock(state.now_s));
  show("channel", state.sides.length > 1 ? `${state.sides[0]} above, ${state.sides[1]} below, 100 µV apart` : "");
  showLimits(state.alert_range);
  listEvents(state);
  renderScoreNames();
  charts.drawEeg(flowing ? state.side_traces_uv : []);
  renderHistory(range);
}

for (const canvas of [element("lane"), element("history")]) {
  canvas.addEventListener("dblclick", (click) => mark("", Math.max(0, charts.timeAt(canvas, click.offsetX, span))));
}
element("settings").addEventListener("submit", (event) => event.preventDefault());
element("span").addEventListener("input", render);
document.addEventListener("visibilitychange", render);
setInterval(() => state && status() === "lost" && render(), POLL_MS); // even while a request hangs
poll();
