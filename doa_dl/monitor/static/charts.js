// The plots. A row of history is [time_s, index, lower, upper, reference, spectrum, early index, suppression ratio,
// muscle], and then a spectrum and its SEF95 for each side.
import { clock } from "./page.js";

export const REFERENCE_VALUE = 4, EARLY = 6, RATIO = 7, MUSCLE = 8, SIDES = 9;
export const SCORE_COLOURS = ["#d7a8ff", "#7fe0c3", "#ffb3c1", "#c9e38f"];
const INDEX = "#5fd4e8", REFERENCE = "#f0c05a", GRID = "#2a3846", TEXT = "#9db0c0";
const LEFT = 38, RIGHT = 44, TOP = 8, BOTTOM = 20;

function emptyCanvas(id) {
  const canvas = document.getElementById(id), ratio = window.devicePixelRatio;
  const width = canvas.clientWidth, height = canvas.clientHeight;
  canvas.width = width * ratio;
  canvas.height = height * ratio;
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.font = "12px system-ui";
  return { pen, width, height };
}

// The time under a pointer that is `offset` pixels from the left of a plot.
export function timeAt(canvas, offset, [start, end]) {
  return start + ((offset - LEFT) / (canvas.clientWidth - LEFT - RIGHT)) * (end - start);
}

function axes(id, [x0, x1], [y0, y1], yTicks, xTicks = [], beside = () => {}) {
  const { pen, width, height } = emptyCanvas(id);
  const bottom = xTicks.length ? BOTTOM : TOP;
  const x = (value) => LEFT + ((value - x0) / (x1 - x0)) * (width - LEFT - RIGHT);
  const y = (value) => height - bottom - ((value - y0) / (y1 - y0)) * (height - bottom - TOP);
  pen.textAlign = "right";
  for (const tick of yTicks) {
    pen.fillStyle = GRID;
    pen.fillRect(LEFT, y(tick), width - LEFT - RIGHT, 1);
    pen.fillStyle = TEXT;
    pen.fillText(Number(tick.toPrecision(3)), LEFT - 6, y(tick) + 4);
  }
  pen.textAlign = "center";
  for (const tick of xTicks) pen.fillText(x1 > 3600 ? `${clock(tick, true).slice(0, -3)} h` : `${tick / 60} min`, x(tick), height - 4);
  beside(pen, width - RIGHT, y);
  pen.beginPath();
  pen.rect(LEFT, TOP - 1, width - LEFT - RIGHT, height - bottom - TOP + 2);
  pen.clip();
  return { pen, x, y };
}

function line({ pen, x, y }, points, colour, width) {
  let drawing = false;
  pen.beginPath();
  for (const [at, value] of points) {
    if (value !== null) drawing ? pen.lineTo(x(at), y(value)) : pen.moveTo(x(at), y(value));
    drawing = value !== null;
  }
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.stroke();
}

function timeTicks([start, end]) {
  const step = 60 * Math.ceil((end - start) / 360), ticks = [];
  for (let tick = Math.ceil(start / step) * step; tick <= end; tick += step) ticks.push(tick);
  return ticks;
}

// Means over a few seconds, or over a few pixels if that is more. A stretch with no value breaks the line.
function averaged(rows, place, span) {
  const stepS = Math.max(6, Math.ceil((span[1] - span[0]) / 300)), sums = new Map();
  for (const row of rows) {
    const key = Math.ceil(row[0] / stepS), [, sum, count] = sums.get(key) ?? [0, 0, 0];
    sums.set(key, [row[0], sum + row[place], count + (row[place] !== null)]);
  }
  return [...sums.values()].map(([at, sum, count]) => [at, count ? sum / count : null]);
}

// A tick for each event, with as much of its text as fits before the next. The list has the whole text.
export function drawLane(events, [start, end]) {
  const { pen, width, height } = emptyCanvas("lane");
  const lefts = events.map(([at]) => LEFT + ((at - start) / (end - start)) * (width - LEFT - RIGHT));
  pen.fillStyle = "#dce5ec";
  events.forEach(([, text], place) => {
    pen.fillRect(lefts[place], 3, 1.5, height);
    const room = (lefts[place + 1] ?? width) - lefts[place] - 7;
    const letters = [...text];
    let label = text;
    while (letters.length && pen.measureText(label).width > room) {
      letters.pop();
      label = letters.length > 2 ? `${letters.join("")}…` : "";
    }
    pen.fillText(label, lefts[place] + 4, height - 5);
  });
}

// Each series of scores as steps, in a strip of its own, from its lowest value to its highest.
export function drawScores(scores, span, nowS) {
  const allSeries = Object.values(scores);
  const plot = axes("scores", span, [0, allSeries.length], []);
  allSeries.forEach((series, place) => {
    const values = series.map(([, value]) => value);
    const lowest = Math.min(...values), range = Math.max(...values) - lowest || 1;
    const level = (value) => allSeries.length - 1 - place + (0.85 * (value - lowest)) / range;
    const steps = series.flatMap(([at, value], next) => [[at, level(value)], [series[next + 1]?.[0] ?? nowS, level(value)]]);
    line(plot, steps, SCORE_COLOURS[place % SCORE_COLOURS.length], 1.5);
  });
}

export function drawEeg(tracesUv) {
  const two = tracesUv.length > 1, ticks = two ? [] : [-100, 0, 100];
  const plot = axes("eeg", [0, Math.max(1, (tracesUv[0]?.length ?? 0) - 1)], [-100, 100], ticks);
  tracesUv.forEach((trace, side) => {
    const shift = two ? 50 - 100 * side : 0;
    line(plot, trace.map((value, at) => [at, value === null ? null : value + shift]), side ? "#c9e38f" : "#8fe3a0", 1);
  });
}

export function drawSigns(rows, span) {
  const toPercent = (decibels) => (decibels === null ? null : Math.min(100, Math.max(0, 2.5 * (decibels + 10))));
  const plot = axes("signs", span, [0, 100], [0, 100], [], (pen, left, y) => {
    pen.fillStyle = "#ff9d5c";
    for (const tick of [-10, 30]) pen.fillText(tick, left + 16, y(toPercent(tick)) + 4);
  });
  line(plot, averaged(rows, MUSCLE, span).map(([at, value]) => [at, toPercent(value)]), "#ff9d5c", 1.2);
  line(plot, rows.map((row) => [row[0], row[RATIO]]), "#8fa8ff", 2);
}

function colourOf(decibels) {
  const level = Math.min(1, Math.max(0, (decibels + 20) / 40));
  return `hsl(${250 * (1 - level)} 85% ${20 + 60 * Math.min(level, 0.5)}%)`;
}

function drawColourBar(pen, left, y) {
  const at = (decibels) => y((45 * (decibels + 20)) / 40);
  for (let decibels = -20; decibels < 20; decibels++) {
    pen.fillStyle = colourOf(decibels + 0.5);
    pen.fillRect(left + 5, at(decibels + 1), 9, at(decibels) - at(decibels + 1) + 1);
  }
  pen.fillStyle = TEXT;
  for (const tick of [-20, 0, 20]) pen.fillText(tick, left + 29, at(tick) + 4);
}

export function drawHistory(rows, span, stepS, label, [low, high]) {
  const isBis = label.has_states, [least, most] = label.range ?? [0, 1];
  const values = rows.flatMap((row) => [row[1], row[REFERENCE_VALUE]]).filter((value) => value !== null);
  const top = isBis ? 100 : Math.ceil(values.reduce((a, b) => Math.max(a, b), most));
  const bottom = isBis ? 0 : Math.floor(values.reduce((a, b) => Math.min(a, b), least));
  const ticks = isBis ? [0, 20, 40, 60, 80, 100] :
    label.levels?.length > 2 && label.levels.length <= 12 ? label.levels.map(([value]) => value) : [bottom, (bottom + top) / 2, top];
  const plot = axes("history", span, [bottom, top], ticks, timeTicks(span)), { pen, x, y } = plot;
  pen.fillStyle = "#ffffff0d";
  if (low < high) pen.fillRect(x(span[0]), y(high), x(span[1]) - x(span[0]), y(low) - y(high));
  pen.fillStyle = "#1d4450";
  for (const [at, , lower, upper] of rows) {
    if (lower !== null) pen.fillRect(x(at - stepS), y(upper), x(at) - x(at - stepS) + 1, y(lower) - y(upper));
  }
  line(plot, rows.map((row) => [row[0], row[REFERENCE_VALUE]]), REFERENCE, 1.2);
  line(plot, rows.map((row) => [row[0], row[EARLY]]), "#e6f7fb99", 1);
  line(plot, rows, INDEX, 2);
}

export function drawSpectrogram(rows, span, stepS, side) {
  const plot = axes(`spectrogram${side || ""}`, span, [0, 45], [0, 10, 20, 30, 40], timeTicks(span), drawColourBar);
  const { pen, x, y } = plot, place = SIDES + 2 * side;
  // Rows are averaged into columns about three pixels wide, on a fixed grid so that they do not shimmer.
  const columnS = stepS * Math.ceil((3 * (span[1] - span[0])) / (x(span[1]) - x(span[0])) / stepS);
  const columns = new Map();
  for (const { 0: at, [place]: spectrum } of rows) {
    if (!spectrum.length) continue;
    const key = Math.ceil(at / columnS);
    if (!columns.has(key)) columns.set(key, []);
    columns.get(key).push(spectrum);
  }
  for (const [key, spectra] of columns) {
    const left = x((key - 1) * columnS), width = x(key * columnS) - left + 1;
    for (let band = 0; band < spectra[0].length; band++) {
      const decibels = spectra.reduce((sum, spectrum) => sum + spectrum[band], 0) / spectra.length - 128;
      pen.fillStyle = colourOf(decibels);
      pen.fillRect(left, y(band + 1), width, y(band) - y(band + 1) + 1);
    }
  }
  line(plot, averaged(rows, place + 1, span), "#fff", 1.5);
}
