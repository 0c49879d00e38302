// What every part of the page uses.
export const LOST_MS = 2500;
export const element = (id) => document.getElementById(id);

export function show(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;
}

// As 4:05, and from an hour on as 1:04:05.
export function clock(timeS, withHours = timeS >= 3600) {
  const twoDigits = (value) => String(Math.floor(value)).padStart(2, "0");
  const minutes = withHours ? `${Math.floor(timeS / 3600)}:${twoDigits((timeS / 60) % 60)}` : Math.floor(timeS / 60);
  return `${minutes}:${twoDigits(timeS % 60)}`;
}

// Change something on the server. A refusal is thrown with its reason.
export async function send(method, path, body = {}) {
  const request = { method, headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const reply = await fetch(path, { ...request, signal: AbortSignal.timeout(LOST_MS) }).catch(() => {
    throw new Error("the monitor does not answer");
  });
  const answer = await reply.json();
  if (!reply.ok) throw new Error(answer.error);
  return answer;
}
