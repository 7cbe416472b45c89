// The event list. It is asked for whole each time, so that nothing is skipped after a break.
import { ask, askJson, keepUp, repeat, sleep } from "./api.js";
import { speed } from "./camera.js";
import { $, duration, element, moment, say, update } from "./dom.js";
import { filters } from "./filters.js";
import { shapes } from "./shapes.js";

const PAGE_LENGTH = 50;
const CLIP_WAIT_MS = 30_000;
const COUNTED = ["line_crossed", "line_unrecognised", "zone_entered", "zone_left", "alert"];
const OUTAGES = ["source_lost", "source_returned", "view_moved", "view_returned", "load_changed"];
const VISITS = ["visit_started", "visit_ended", "identities_merged"];
const KINDS = {
  "": { types: [...COUNTED, ...OUTAGES] },
  in: { types: ["line_crossed"], direction: "in" },
  out: { types: ["line_crossed"], direction: "out" },
  entered: { types: ["zone_entered"] },
  left: { types: ["zone_left"] },
  alerts: { types: ["alert"] },
  visits: { types: VISITS },
  outages: { types: OUTAGES },
  all: { types: [...COUNTED, "track_started", "track_ended", ...VISITS, ...OUTAGES] },
};

let listed = [];
let pages = [];  // the last event of each newer page
let opened = null;
const pictures = new Map();  // by key: a promise of the address, which is also put in `loaded`
const loaded = new Map();
const keyOf = ({ id, at_s: at, event }) => `${id} ${at} ${event.run}`;
const asked = () => filters.signature + pages.length;
const when = ({ at_s: at, event }) => (at ? moment(1000 * at, true) : `${event.time.toFixed(1)} s`);

function cause(event, who) {
  if (event.line) return `${who} crossed ${event.line} (${event.direction})`;
  if (!event.zone) return `no picture for ${duration(event.gap_s)}`;
  return event.occupancy ? `${event.occupancy} in ${event.zone}` : `${who} in ${event.zone} for ${duration(event.dwell_s)}`;
}

function what(event) {
  const who = `${event.class} ${event.track}`;
  const lost = event.outage ? ", as the camera went away" : "";
  return {
    track_started: () => `${who} appeared`,
    track_ended: () => `${who} ended${lost}`,
    line_crossed: () => `${who} crossed ${event.line} (${event.direction})`,
    line_unrecognised: () => `Something unrecognised crossed ${event.line}`,
    alert: () => `Alert “${event.alert}”: ${cause(event, who)}`,
    zone_entered: () => `${who} entered ${event.zone}`,
    zone_left: () => `${who} left ${event.zone} after ${duration(event.dwell_s)}${lost}`,
    visit_started: () => `${who} began a visit`,
    visit_ended: () => `${who} ended a visit of ${duration(event.duration_s)}`,
    identities_merged: () => `${event.merged} proved to be ${event.track}`,
    source_lost: () => "The camera went away",
    source_returned: () => `The camera returned after ${duration(event.gap_s)}`,
    view_moved: () => "The camera moved, and counting paused",
    view_returned: () => `Counting went on after ${duration(event.gap_s)}`,
    load_changed: () => ({
      ok: `The overload ended after ${duration(event.gap_s)}`,
      reduced: "Overload: counts may be less accurate",
      too_slow: "Overload: too few frames to count by",
    })[event.load],
  }[event.type]();
}

const details = (entry) => [when(entry), entry.event.source, speed(entry.event.speed_m_s),
  entry.struck && "struck out", entry.event.seen_class && `corrected from ${entry.event.seen_class}`].filter(Boolean).join(" · ");
const canCorrect = ({ event }) => filters.hasHistory && COUNTED.includes(event.type);

function pictureOf(entry) {
  const key = keyOf(entry);
  if (!pictures.has(key)) {
    pictures.set(key, ask(`api/history/events/${entry.id}/picture.jpg`).then(async (answer) => {
      loaded.set(key, URL.createObjectURL(await answer.blob()));
      return loaded.get(key);
    }).catch(() => { pictures.delete(key); }));
  }
  return pictures.get(key);
}

// One at a time, and only those in view, so that the cameras keep their connections.
async function loadThumbnails() {
  const list = $("#events").getBoundingClientRect();
  const [top, bottom] = [Math.max(list.top, 0), Math.min(list.bottom, innerHeight)];
  const next = listed.find((entry, index) => {
    if (!entry.picture || loaded.has(keyOf(entry))) return false;
    const row = $("#events").children[index].getBoundingClientRect();
    return row.bottom > top && row.top < bottom;
  });
  if (!next) return;
  if (!await pictureOf(next)) throw new Error("no picture");
  render();
  await loadThumbnails();
}

function render() {
  update($("#events"), listed.map((entry) => {
    const key = keyOf(entry);
    const thumbnail = element("span", "thumbnail", loaded.has(key) && element("img", { src: loaded.get(key), alt: "" }));
    const text = element("span", {}, element("span", {}, what(entry.event)), element("small", {}, details(entry)));
    return element("li", { "data-key": key, class: `${entry.event.type} ${entry.event.direction ?? ""} ${entry.struck ? "struck" : ""}` },
      element(entry.picture || entry.event.clip || canCorrect(entry) ? "button" : "div", {}, filters.hasHistory && thumbnail, text));
  }));
  const wanted = new Set([...listed, opened].filter(Boolean).map(keyOf));
  for (const [key, address] of loaded) {
    if (wanted.has(key)) continue;
    URL.revokeObjectURL(address);
    loaded.delete(key);
    pictures.delete(key);
  }
}

async function refresh() {
  const [signature, { types, direction }] = [asked(), KINDS[filters.value("kind")]];
  // Outages have no shape or class, and visits no shape or camera, so those filters do not hide them.
  const visits = filters.value("kind") === "visits";
  const always = [...OUTAGES, ...(filters.value("class") ? [] : VISITS)];
  const fits = (one) => one.startsWith(filters.shapeKind || "") || one === "alert" || always.includes(one) || visits;
  const query = {
    ...filters.query(), ...(visits && { shape: "", source: "" }), type: types.filter(fits).join(",") || "none",
    always: always.join(","), direction, struck: 1, limit: PAGE_LENGTH, before: pages.at(-1),
  };
  try {
    const { events, more, forgotten } = await askJson("api/history/events", { query, timeoutMs: 120_000 });
    if (signature !== asked()) return;
    listed = events;
    $("#events").classList.remove("stale");
    for (const { event } of events) filters.offerClass(event.class);
    $("#older").disabled = !more;
    $("#newer").disabled = !pages.length;
    say($("#events-note"), !more && forgotten ? "Older events are not kept without --history."
      : !events.length && (shapes.list.length || filters.value("kind") ? "No such events."
        : "Nothing is counted yet. “All events” also lists the tracks."));
  } catch (error) {
    if (error.status === 400) listed = [];
    say($("#events-note"), error.status === 400 ? error.message : `Not up to date: ${error.message}`);
    throw error;
  } finally {
    render();
  }
}

async function open(entry) {
  opened = entry;
  say($("#event h2"), what(entry.event));
  say($("#event p"), details(entry));
  $("#event-picture").replaceChildren();
  $("#event").classList.toggle("wide", entry.event.type === "alert");
  $("#correction").hidden = !canCorrect(entry);
  say($("#strike"), entry.struck ? "Count it again" : "Strike out");
  $("#new-class").value = entry.event.class ?? "";
  $("#new-class").hidden = $("#reclass").hidden = !entry.event.class;
  if (!$("#event").open) $("#event").showModal();
  const src = entry.picture && await pictureOf(entry);
  if (opened !== entry) return;
  if (entry.picture) $("#event-picture").replaceChildren(src ? element("img", { src, alt: what(entry.event) }) : "The picture cannot be fetched.");
  if (entry.event.clip) await playClip(entry);
}

// A clip is written a few seconds after its alert, so that of a new one is waited for.
async function playClip(entry) {
  const note = $("#event-picture").appendChild(element("p", {}, "Waiting for the clip…"));
  while (opened === entry) {
    const answer = await ask(`api/clips/${encodeURIComponent(entry.event.clip)}`, { timeoutMs: 120_000 })
      .then((response) => response.blob()).catch(() => null);
    if (opened !== entry) return;
    if (answer) {
      const video = element("video", { src: URL.createObjectURL(answer), controls: "", playsinline: "", loop: "", autoplay: "" });
      video.muted = true;
      $("#event-picture").replaceChildren(video);
      return;
    }
    if (Math.abs(filters.now - 1000 * entry.at_s) > CLIP_WAIT_MS) say(note, "The clip is not there. It may have been deleted to make room.");
    await sleep(1000);
  }
}

async function correct(struck, label) {
  try {
    await ask(`api/history/events/${opened.id}`, { body: { struck, class: label || null } });
    $("#event").close();
  } catch (error) {
    say($("#event p"), error.message);
  }
}

export function startEvents() {
  const wake = keepUp(refresh, 1000, () => `${asked()} ${filters.stored}`);
  const turnTo = (wanted) => {
    pages = wanted;
    $("#older").disabled = true;  // until the page has come
    $("#events").scrollTop = 0;
    $("#events").classList.add("stale");
    wake();
  };
  filters.addEventListener("change", () => turnTo([]));
  $("#strike").onclick = () => correct(!opened.struck, opened.event.class);
  $("#correction").onsubmit = (event) => {
    event.preventDefault();
    correct(Boolean(opened.struck), $("#new-class").value.trim());
  };
  $("#event").onclose = () => {
    URL.revokeObjectURL($("#event video")?.src);
    $("#event-picture").replaceChildren();
    opened = null;
  };
  $("#older").onclick = () => turnTo([...pages, listed.at(-1).id]);
  $("#newer").onclick = () => turnTo(pages.slice(0, -1));
  $("#events").onclick = ({ target }) => {
    const key = target.closest("button")?.parentElement.dataset.key;
    if (key) open(listed.find((entry) => keyOf(entry) === key));
  };
  repeat(loadThumbnails, () => 300);
}
