// Polls the server and shows what it says. Any doubt about freshness blanks every number.
import { MUSCLE, SIDES, drawEeg, drawHistory, drawSigns, drawSpectrogram } from "./charts.js";

const POLL_MS = 250, LOST_MS = 2500, STALL_S = 2;
const REASONS = {
  warm_up: "Warming up",
  gap: "No signal: samples missing",
  flat: "Flat signal: lead off or saturated",
  clipped: "Signal saturated",
  unfamiliar: "Unfamiliar signal: not EEG that this model can vouch for",
  uncertain: "Uncertain: the patient may be waking, or the signal is too poor",
  implausible: "Too large for EEG: check the unit",
  stalled: "Source stalled",
  ended: "Source ended",
  lost: "Connection to the monitor lost",
};
const element = (id) => document.getElementById(id);
const clock = (timeS) => `${Math.floor(timeS / 60)}:${String(Math.floor(timeS % 60)).padStart(2, "0")}`;
const show = (id, text) => { if (element(id).textContent !== text) element(id).textContent = text; };
let state = null, rows = [], askedAt = -Infinity, audio = null, beepedAt = 0, drawn = "";

function startSession(next) {
  rows = [];
  document.documentElement.className = next.sides.length > 1 ? "two" : "";
  next.sides.forEach((title, side) => show(`side${side}`, title));
  show("side-names", next.sides.map((title) => title.split(" ")[0]).join(" / "));
  show("marked", next.saves_events ? "" : "Events are saved only with --out.");
  const saved = JSON.parse(sessionStorage.getItem(next.session));
  [element("low").value, element("high").value] = saved ?? next.alert_range ?? ["", ""];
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
  if (Date.now() - askedAt > LOST_MS) return "lost";
  if (state.ended) return "ended";
  if (state.silent_s > STALL_S) return "stalled";
  return state.latest?.status ?? "warm_up";
}

function beep() {
  if (!element("sound").checked || Date.now() - beepedAt < 2000) return;
  beepedAt = Date.now();
  audio ??= new AudioContext();
  const tone = new OscillatorNode(audio, { frequency: 880 });
  tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.25);
}

function renderNumbers(now, range) {
  const isBis = state.label.has_states, ok = now === "ok", latest = state.latest;
  const flowing = !["lost", "ended", "stalled"].includes(now);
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
  show("quality", flowing && latest ? `${Math.round(100 * latest.quality)}%` : "–");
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
  show("reference", current ? written(rows.at(-1)?.[4]) : "–");
  document.body.className = !ok ? "blank" : alert ? "alerting" : "";
  if (alert || now === "lost" || now === "stalled") beep();
  return flowing;
}

function render() {
  if (state === null) return show("state", REASONS.lost);
  const range = [element("low").valueAsNumber, element("high").valueAsNumber];
  const flowing = renderNumbers(status(), range);
  show("about", `${state.model}${state.simulated ? " (trained on simulated data)" : ""} · ${state.source} · amplifier: ${state.amplifier}`);
  const from = status() === "ok" && state.latest.channel ? `, from ${state.latest.channel}` : "";
  show("label", (state.label.has_states ? "Index (imitates BIS)" : state.label.title) + from);
  show("clock", clock(state.time_s));
  show("channel", state.sides.length > 1 ? `${state.sides[0]} above, ${state.sides[1]} below, 100 µV apart` : "");
  drawEeg(flowing ? state.side_traces_uv : []);

  const spanS = Number(element("span").value), end = Math.max(spanS, state.time_s), span = [end - spanS, end];
  const key = [state.session, state.next, state.events.at(-1), state.events.length, spanS, range, innerWidth, innerHeight].join();
  if (key === drawn) return;
  drawn = key;
  const visible = rows.filter((row) => row[0] >= span[0]);
  const events = state.events.filter(([at]) => at >= span[0]);
  drawHistory(visible, span, state.step_s, state.label, range, events);
  drawSigns(visible, span, events);
  state.sides.forEach((_, side) => drawSpectrogram(visible, span, state.step_s, side, events));
}

async function mark(event) {
  event.preventDefault();
  const text = event.submitter?.value || element("event").value.trim() || "Mark";
  try {
    const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify({ text }) };
    const reply = await fetch("/api/events", { ...request, signal: AbortSignal.timeout(LOST_MS) });
    if (!reply.ok) throw new Error((await reply.json()).error);
    if (!event.submitter?.value) element("event").value = "";
    show("marked", `${text} at ${clock(state.time_s)}${state.saves_events ? "" : " (saved only with --out)"}`);
  } catch (error) {
    show("marked", `Not marked: ${error.message}`);
  }
}

element("marking").addEventListener("submit", mark);
element("settings").addEventListener("submit", (event) => event.preventDefault());
element("settings").addEventListener("input", () => {
  if (state) sessionStorage.setItem(state.session, JSON.stringify([element("low").value, element("high").value]));
  render();
});
document.addEventListener("visibilitychange", render);
setInterval(() => state && status() === "lost" && render(), POLL_MS); // even while a request hangs
poll();
