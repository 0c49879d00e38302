// The list of events, and marking, correcting and undoing them.
import { clock, element, send, show } from "./page.js";

const DOUBLE_CLICK_MS = 700;
let listed = "", savesEvents = false, corrected = null, last = { button: null, at: -Infinity };

function report(text, isRefusal = false) {
  show("marked", text);
  element("marked").className = isRefusal ? "refused" : "";
}

export function startEvents(state) {
  savesEvents = state.saves_events;
  report(savesEvents ? "" : "Marks are saved only with --out.");
}

function node(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children); // as text, never as markup
  return made;
}

function button(text, action) {
  const made = node("button", text);
  // The list moves up after the first click of two, and the second would hit the next mark.
  made.addEventListener("click", (click) => click.detail > 1 || action());
  return made;
}

export function listEvents({ events, marks }) {
  const key = JSON.stringify([events, marks]);
  if (key === listed) return;
  listed = key;
  const unlisted = [...marks];
  const items = events.map(([at, text]) => {
    const item = node("li", node("time", clock(at)), node("bdi", text));
    const place = unlisted.findIndex((mark) => mark.time_s === at && mark.text === text);
    if (place >= 0) {
      const [mark] = unlisted.splice(place, 1);
      item.append(node("span", button("Correct", () => beginCorrection(mark)), button("Undo", () => undo(mark))));
    }
    return item;
  });
  element("events").replaceChildren(...items.reverse());
}

// Mark the typed text, or the given one, now or at a past time.
export async function mark(givenText, timeS) {
  const typed = element("event").value;
  try {
    const made = await send("POST", "/api/events", { text: givenText || typed.trim() || "Mark", time_s: timeS });
    if (!givenText && element("event").value === typed) element("event").value = "";
    report(`${made.text} at ${clock(made.time_s)}${savesEvents ? "" : " (saved only with --out)"}`);
  } catch (error) {
    report(`Not marked: ${error.message}`, true);
  }
}

async function undo({ id, text }) {
  try {
    await send("DELETE", `/api/events/${id}`);
    report(`Undone: ${text}`);
  } catch (error) {
    report(`Not undone: ${error.message}`, true);
  }
}

function beginCorrection(mark) {
  corrected = mark;
  element("corrected-time").value = clock(mark.time_s);
  element("corrected-text").value = mark.text;
  element("correcting").hidden = false;
  element("corrected-text").focus();
}

async function correct(submission) {
  submission.preventDefault();
  const time = element("corrected-time").value.trim();
  try {
    if (!/^\d+(:[0-5]\d){1,2}$/.test(time)) throw new Error("write the time as 12:34, or as 1:02:34");
    const seconds = time.split(":").reduce((sum, part) => 60 * sum + Number(part), 0);
    const change = { text: element("corrected-text").value, time_s: time === clock(corrected.time_s) ? null : seconds };
    const made = await send("PATCH", `/api/events/${corrected.id}`, change);
    element("correcting").hidden = true;
    report(`Corrected: ${made.text} at ${clock(made.time_s)}`);
  } catch (error) {
    report(`Not corrected: ${error.message}`, true);
  }
}

element("marking").addEventListener("submit", (submission) => {
  submission.preventDefault();
  const isRepeated = submission.submitter === last.button && Date.now() - last.at < DOUBLE_CLICK_MS;
  last = { button: submission.submitter, at: Date.now() };
  if (!isRepeated) mark(submission.submitter?.value);
});
element("event").addEventListener("input", () => (last.button = null));
element("correcting").addEventListener("submit", correct);
element("correcting").addEventListener("reset", () => (element("correcting").hidden = true));
