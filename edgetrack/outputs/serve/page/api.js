// Asking edgetrack.
import { keep, recall } from "./dom.js";

const TIMEOUT_MS = 15_000;
const RETRY_MS = 2000;
const HIDDEN_MS = 500;
const GLANCE_MS = 200;

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
let token = recall("sessionStorage", "token", "");
export const hasToken = () => Boolean(token);

export function setToken(text) {
  // A header takes only ASCII. Any other token is wrong, and the server should be the one to say so.
  token = text.trim().replace(/[^ -~]/g, "?");
  keep("sessionStorage", "token", token);
}

// A `body` is sent with PUT. An error has the server's words and `status`, if it answered.
export async function ask(path, { query = {}, body, timeoutMs = TIMEOUT_MS } = {}) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const sent = body && {
    method: "PUT", body: JSON.stringify(body), headers: { ...headers, "Content-Type": "application/json" },
  };
  const response = await fetch(`${path}?${given}`, { headers, signal: AbortSignal.timeout(timeoutMs), ...sent })
    .catch(() => { throw new Error("edgetrack does not answer."); });
  if (!response.ok) throw Object.assign(new Error(await response.text()), { status: response.status });
  return response;
}

export const askJson = async (...request) => (await ask(...request)).json();

// Runs `step` again and again, but not for a hidden tab. `pauseMs` is told how long the step took,
// so that slow questions are asked less often. The function returned cuts the next pause short.
export function repeat(step, pauseMs, { wanted = () => true, whileHidden = () => false } = {}) {
  let wake;
  (async () => {
    while (wanted()) {
      const woken = new Promise((resolve) => { wake = resolve; });
      const began = performance.now();
      const pause = document.hidden && !whileHidden() ? HIDDEN_MS
        : await step().then(() => pauseMs(performance.now() - began), () => RETRY_MS);
      if (pause) await Promise.race([sleep(pause), woken]);
    }
  })();
  return () => wake();
}

// Repeats a `step` that may be costly: soon after `subject()` changes, and otherwise seldom.
export function keepUp(step, quietMs, subject) {
  let [known, dueAt] = [null, 0];
  return repeat(async () => {
    const [current, began] = [subject(), performance.now()];
    if (current === known && began < dueAt) return;
    await step();
    const ended = performance.now();
    [known, dueAt] = [current, ended + Math.max(quietMs, 4 * (ended - began))];
  }, (tookMs) => Math.max(GLANCE_MS, 2 * tookMs));
}
