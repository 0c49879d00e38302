// The alert's limits, which the server keeps for all tabs, and its sound, which each browser remembers.
import { element, send, show } from "./page.js";

const TYPING_MS = 500, BEEP_EVERY_MS = 2000;
const fields = [element("low"), element("high")];
let typing = null, shown = [null, null], beforeEditing = null, isEditing = false, audio = null, beepedAt = 0;

export function showLimits(range) {
  shown = range ?? [null, null];
  if (isEditing) return;
  fields.forEach((field, side) => {
    if (field.valueAsNumber !== range?.[side]) field.value = range?.[side] ?? "";
  });
}

async function sendLimits() {
  clearTimeout(typing);
  const [low, high] = fields.map((field) => (field.value === "" ? null : field.valueAsNumber));
  const sent = typing, earlier = beforeEditing;
  try {
    if (fields.some((field) => field.validity.badInput)) throw new Error("a limit must be a number");
    await send("PUT", "/api/limits", { low, high });
    show("limits-refused", "");
    // An answer that was already on its way may still hold the old limits.
    setTimeout(() => { if (typing === sent) isEditing = false; }, TYPING_MS);
  } catch (error) {
    show("limits-refused", `Refused: ${error.message}. The limits are unchanged.`);
    // The 7 of a refused 75 may have been taken while it was typed.
    if (earlier) await send("PUT", "/api/limits", { low: earlier[0], high: earlier[1] }).catch(() => {});
    // A number that is half typed stays for as long as the cursor does.
    if (!fields.includes(document.activeElement)) isEditing = false;
  }
}

for (const field of fields) {
  field.addEventListener("input", () => {
    isEditing = true;
    beforeEditing ??= shown;
    clearTimeout(typing);
    typing = setTimeout(sendLimits, TYPING_MS);
  });
  field.addEventListener("focus", () => (beforeEditing = null));
  field.addEventListener("blur", () => isEditing && sendLimits());
}

function showSound() {
  const isWanted = element("sound").checked, isAudible = audio?.state === "running";
  show("sound-state", !isWanted ? "Sound is off" : isAudible ? "Sound is on" : "Sound is off until you click this page");
  element("sound-state").className = isWanted && isAudible ? "" : "off";
}

// A browser lets a page sound only once it has been touched, and forgets that on a reload.
function wakeSound() {
  if (element("sound").checked) {
    audio ??= Object.assign(new AudioContext(), { onstatechange: showSound });
    audio.resume();
  }
  showSound();
}

export function beep(hz) {
  if (!element("sound").checked || Date.now() - beepedAt < BEEP_EVERY_MS) return;
  beepedAt = Date.now();
  const tone = new OscillatorNode(audio, { frequency: hz });
  tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.25);
}

element("sound").checked = localStorage.getItem("sound") === "true";
element("sound").addEventListener("change", () => {
  localStorage.setItem("sound", element("sound").checked);
  wakeSound();
});
for (const touch of ["pointerup", "keydown"]) document.addEventListener(touch, wakeSound);
wakeSound();
