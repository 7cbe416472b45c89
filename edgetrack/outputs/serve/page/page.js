// The live page. Names come from users and models, so they are only ever set as text.
import { Drafts, Sketch, element } from "./editor.js";

const POLL_MS = 500;
const RETRY_MS = 2000;
const TIMEOUT_MS = 15000;
const SAME_START_S = 2;
const MAX_EVENTS = 100;
const FROM_M_S = { "km/h": 3.6, mph: 3600 / 1609.344, "m/s": 1 };

const $ = (selector, within = document) => within.querySelector(selector);
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const drafts = new Drafts($("#drafts"), $("#settings"), $("#copy"));
let cameras = [];
let started = -Infinity;  // when edgetrack did, in seconds by this browser's clock

async function get(path, signal = AbortSignal.timeout(TIMEOUT_MS)) {
  // A header takes only ASCII. Any other token is wrong, and the server should be the one to say so.
  const token = sessionStorage.getItem("token")?.replace(/[^ -~]/g, "?");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { headers, signal });
  if (!response.ok) throw Object.assign(new Error(path), { status: response.status });
  return response;
}

// Runs `step` again and again, but not while the tab is hidden: nothing is drawn for it then.
async function repeat(step, pauseMs, wanted = () => true) {
  while (wanted()) {
    try {
      if (document.hidden) await sleep(POLL_MS);
      else await step();
      if (pauseMs) await sleep(pauseMs);
    } catch {
      await sleep(RETRY_MS);
    }
  }
}

function table(heads, rows) {
  const row = (tag, cells, kind = "") =>
    element("tr", kind, ...cells.map((cell) => element(tag, "", ...[cell ?? "–"].flat())));
  return element("table", "", row("th", heads), ...rows.map((r) => row("td", r.cells, r.kind)));
}

function speed(metresASecond) {
  const unit = drafts.running.speed_unit ?? "km/h";
  return metresASecond == null ? null : `${(metresASecond * FROM_M_S[unit]).toFixed(1)} ${unit}`;
}

function countsTable(heads, shapes, cells) {
  const rows = Object.entries(shapes).flatMap(([name, shape]) => [
    { cells: [name, ...cells(shape)] },
    ...Object.entries(shape.classes).map(([label, part]) => (
      { cells: [label, ...cells(part)], kind: "part" })),
  ]);
  return rows.length ? [table(heads, rows)] : [];
}

function counts({ lines, zones }) {
  const stay = (zone) => zone.mean_dwell_s == null ? null : `${zone.mean_dwell_s.toFixed(1)} s`;
  const tables = [
    ...countsTable(["Line", "In", "Out", "Speed"], lines,
      (line) => [line.in, line.out, speed(line.mean_speed_m_s)]),
    ...countsTable(["Zone", "Now", "In", "Out", "Stay"], zones,
      (zone) => [zone.occupancy, zone.entries, zone.exits, stay(zone)]),
  ];
  return tables.length ? tables : [element("p", "", "No lines or zones yet.")];
}

function tracks(state) {
  const rows = state.tracks.map((track) => {
    const swatch = element("i", "swatch");
    // The colour of its box: see track_colour in drawing/colours.py.
    swatch.style.background = `hsl(${360 * ((0.93 + track.id * 0.618033988749895) % 1)} 100% 64%)`;
    const name = [swatch, `${track.id} ${track.class}`];
    return { cells: [name, track.score.toFixed(2), speed(track.speed_m_s)] };
  });
  return rows.length ? table(["Track", "Score", "Speed"], rows) : element("p", "", "None in view.");
}

function latency({ latency_ms: stages }) {
  const longest = Math.max(...Object.values(stages).map((times) => times.p50));
  const rows = Object.entries(stages).map(([name, { p50, p95 }]) => {
    const meter = element("i", "meter");
    meter.style.width = `${(48 * p50) / longest}px`;
    const cells = [name.replaceAll("_", " "), [meter, p50.toFixed(1)], p95.toFixed(1)];
    return { cells, kind: name === "end_to_end" ? "total" : "" };
  });
  return rows.length ? table(["ms", "Median", "95 %"], rows) : element("p", "", "No frames yet.");
}

function setStatus(badge, text, kind) {
  badge.textContent = text;
  badge.className = `status ${kind}`;
}

class Camera {
  constructor(name, index) {
    this.name = name;
    this.card = $("#camera").content.firstElementChild.cloneNode(true);
    this.path = `api/sources/@${index}/picture.jpg`;
    $("h2", this.card).textContent = name;
    $("#cameras").append(this.card);
    this.sketch = new Sketch(this.card, name, drafts);
    new IntersectionObserver((seen) => { this.visible = seen.at(-1).isIntersecting; })
      .observe(this.card);
    repeat(() => this.fetchPicture(), 0, () => this.card.isConnected);
  }

  // One request a picture: a browser has only six connections, too few to hold one a camera.
  async fetchPicture() {
    const { status, frame } = this.state ?? {};
    const current = status !== "up" && this.shownFrame === frame;
    if (!this.visible || !frame || current) return sleep(POLL_MS / 2);
    const picture = await createImageBitmap(await (await get(this.path)).blob());
    const canvas = $("canvas", this.card);
    if (canvas.width !== picture.width || canvas.height !== picture.height) {
      Object.assign(canvas, { width: picture.width, height: picture.height });
    }
    canvas.parentElement.style.setProperty("--aspect", picture.width / picture.height);
    canvas.getContext("2d").drawImage(picture, 0, 0);
    picture.close();
    this.shownFrame = frame;
    this.sketch.resize(this.state.size, canvas.width / canvas.height);
  }

  show(state) {
    this.state = state;
    setStatus($(".status", this.card), state.status, state.status);
    $(".rate", this.card).textContent = state.status === "up" ? `${state.fps.toFixed(1)} FPS` : "";
    this.notice({
      down: `No picture: ${state.problem}.`, stalled: "No new picture.", starting: "Starting…",
    }[state.status]);
    $(".counts", this.card).replaceChildren(...counts(state));
    $(".tracks", this.card).replaceChildren(tracks(state));
    $(".latency", this.card).replaceChildren(latency(state));
  }

  notice(text) {
    Object.assign($(".notice", this.card), { textContent: text ?? "", hidden: !text });
  }
}

async function refresh() {
  const { sources, uptime_s: now } = await (await get("api/sources")).json();
  const start = Date.now() / 1000 - now;
  if (Math.abs(start - started) > SAME_START_S) {  // the first answer, or it has started again
    drafts.setRunning((await (await get("api/settings")).json()).counting);
  }
  started = start;
  const names = sources.map((state) => state.source);
  if (JSON.stringify(names) !== JSON.stringify(cameras.map((camera) => camera.name))) {
    $("#cameras").replaceChildren();
    cameras = names.map((name, index) => new Camera(name, index));
  }
  sources.forEach((state, index) => cameras[index].show(state));
  const up = sources.filter((state) => state.status === "up").length;
  const total = (figure) => sources.reduce((sum, state) => sum + figure(state), 0);
  const kind = up === sources.length ? "up" : up ? "" : "down";
  setStatus($("#health"), `${up} of ${sources.length} up`, kind);
  $("#overview").textContent = [
    `${total((state) => state.fps).toFixed(1)} FPS`,
    `${total((state) => state.tracks.length)} in view`,
    `running for ${Math.floor(now / 3600)} h ${Math.floor(now / 60) % 60} min`,
  ].join("  ·  ");
  $("#login").hidden = true;
  $("main").hidden = false;
}

function refused(error) {
  if (error.status === 401) {
    if (sessionStorage.getItem("token")) $("#login-hint").textContent = "That token is wrong.";
    setStatus($("#health"), "locked", "");
    $("#login").hidden = false;
    $("main").hidden = true;
  } else {
    setStatus($("#health"), "not connected", "down");
    $("#overview").textContent = "";
    for (const camera of cameras) camera.notice("edgetrack does not answer.");
  }
  throw error;
}

function showEvent(event) {
  const what = {
    track_started: "appeared",
    track_ended: "ended",
    line_crossed: `crossed ${event.line} (${event.direction})`,
    zone_entered: `entered ${event.zone}`,
    zone_left: `left ${event.zone} after ${event.dwell_s?.toFixed(1)}\u00a0s`,
  }[event.type];
  const when = event.utc
    ? new Date(event.utc).toLocaleTimeString([], { hourCycle: "h23" })
    : `${event.time.toFixed(1)} s`;
  const where = cameras.length > 1 ? `${event.source}: ` : "";
  const text = element("span", "", `${where}${event.class} ${event.track} ${what}`);
  $("#events").prepend(element("li", event.type, element("time", "", when), text));
  $("#events").children[MAX_EVENTS]?.remove();
}

// Not EventSource, which cannot send the token in a header.
async function listen() {
  const { body } = await get("api/events", null);
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", part; !(part = await reader.read()).done; ) {
    if (document.hidden) return reader.cancel();  // its connection is needed by the other tabs
    const messages = (rest + part.value).split("\n\n");
    rest = messages.pop();
    for (const text of messages) if (text.startsWith("data:")) showEvent(JSON.parse(text.slice(5)));
  }
}

// A token after # never leaves the browser, and is taken out of the address bar at once.
if (location.hash.startsWith("#token=")) {
  sessionStorage.setItem("token", decodeURIComponent(location.hash.slice("#token=".length)));
  history.replaceState(null, "", location.pathname);
}
$("#login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", $("#token").value.trim());
  location.reload();
});
repeat(() => refresh().catch(refused), POLL_MS);
repeat(listen, POLL_MS);
