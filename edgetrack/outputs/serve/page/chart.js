// Counts over the chosen time range, from the history. Time that was not watched is hatched.
import { ask, askJson, keepUp } from "./api.js";
import { $, day, download, duration, element, figure, say, timeOfDay, toast, update } from "./dom.js";
import { filters } from "./filters.js";

const LENGTHS_S = {
  "1s": 1, "5s": 5, "15s": 15, "1m": 60, "5m": 300, "15m": 900, "1h": 3600, "3h": 10_800,
  "1d": 86_400, "1w": 604_800, "4w": 2_419_200,
};
const SERIES = {
  line: { title: "All lines", columns: { in: "in", out: "out", unrecognised: "unrecognised" } },
  zone: { title: "All zones", columns: { entries: "entered", exits: "left" } },
  source: { title: "Objects seen", columns: { objects: "tracks" } },
};
const DAY_MS = 86_400_000;
const INTERVAL_PX = 14;
const MARGIN = { left: 40, right: 14, top: 8, bottom: 20 };
const UNSAVED_S = 10;  // the history learns this much later that a camera was watched
const SLOW_MS = 120_000;

let timezone = Intl.DateTimeFormat().resolvedOptions().timeZone;
let shown = null;
let pointed = null;  // the start of the interval under the pointer

async function question() {
  let [from, to] = filters.range;
  if (!from || !to || to > filters.now) {
    const extent = await askJson("api/history");
    if (extent.from_s === null) return null;
    const latest = Math.ceil(1000 * extent.to_s);
    // The future is left out, though a recording may be dated in it.
    to = to ? Math.min(to, Math.max(latest, Math.ceil(filters.now / 1000) * 1000)) : latest;
    from ??= Math.floor(1000 * extent.from_s);
    if (from >= to && !(filters.range[1] <= from)) return null;
  }
  const most = Math.max(24, $("#chart").clientWidth / INTERVAL_PX);
  const fits = (name) => (to - from) / 1000 / LENGTHS_S[name] <= most;
  const every = filters.value("every") || (Object.keys(LENGTHS_S).find(fits) ?? "4w");
  return { range: [from, to], every, query: { ...filters.query([from, to]), every, timezone } };
}

// What the history has yet to store is no gap.
function unwatchedS({ start, end }, row) {
  const gapS = row.gap_s - (row.watched_s && Math.max(0, end - Math.max(start, filters.now - 1000 * UNSAVED_S)) / 1000);
  return gapS < Math.min(1, (end - start) / 2000) ? 0 : gapS;
}

// Sums the rows of each interval. Of the lines and zones together, lines are shown if there are any.
function summed(rows) {
  const kind = filters.shapeKind || Object.keys(SERIES).find((one) => rows.some((row) => row.kind === one));
  const { columns: { ...columns }, title } = SERIES[kind ?? "source"];
  if (!rows.some((row) => row.unrecognised)) delete columns.unrecognised;
  const [intervals, names] = [new Map(), new Set()];
  // A source that this run lacks is missed only if it was watched for some of the time.
  const missed = new Set([...filters.sources, filters.value("source"), ...rows.filter((row) => row.watched_s).map((row) => row.source)]);
  for (const row of rows) {
    if (!intervals.has(row.start)) {
      const [start, end] = [Date.parse(row.start), Date.parse(row.end)];
      intervals.set(row.start, { start, end, gaps: new Map(), sums: {}, corrected: 0 });
    }
    const interval = intervals.get(row.start);
    if (row.kind !== kind) continue;
    // An interval is as well watched as its source's best watched shape.
    const gapS = Math.min(unwatchedS(interval, row), interval.gaps.get(row.source) ?? Infinity);
    if (missed.has(row.source)) interval.gaps.set(row.source, gapS);
    interval.corrected += row.corrected ?? 0;
    names.add(row.name);
    for (const key in columns) if (row[key] !== null) interval.sums[key] = (interval.sums[key] ?? 0) + row[key];
  }
  return { columns, title: (names.size === 1 && [...names][0]) || title, intervals: [...intervals.values()] };
}

async function refresh() {
  if (!filters.hasHistory) return;
  const { signature } = filters;
  try {
    const asked = await question();
    const { rows } = asked ? await askJson("api/history/counts", { ...asked, timeoutMs: SLOW_MS }) : { rows: [] };
    if (signature !== filters.signature) return;
    for (const row of rows) filters.offerClass(row.class);
    shown = rows.length ? { ...asked, ...summed(rows), signature } : null;
    filters.shown = asked?.range;
    say($("#chart-note"), !rows.some((row) => row.watched_s) && "Nothing was watched in this time range.");
  } catch (error) {
    if (timezone && error.message.startsWith("Unknown time zone")) {
      timezone = null;  // edgetrack's own will do: its times come with their offsets
      return await refresh();
    }
    if (shown?.signature !== signature) shown = null;
    say($("#chart-note"), error.message);
    throw error;
  } finally {
    render();
  }
}

function niceStep(most) {
  const power = 10 ** Math.max(0, Math.floor(Math.log10(most / 4)));
  return [1, 2, 5, 10].map((times) => times * power).find((step) => most / step <= 4);
}

function label(ms, every) {
  const midnight = new Date(ms).setHours(0, 0, 0, 0) === ms;
  return midnight || LENGTHS_S[every] >= 86_400 ? day(ms) : timeOfDay(ms, LENGTHS_S[every] < 60);
}

function timeLabels({ intervals, every, range }, x, width, y) {
  const lengthS = LENGTHS_S[every];
  const leastS = (64 * (range[1] - range[0])) / 1000 / width;
  const stepS = [1, 5, 10, 30, 60, 300, 600, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400]
    .find((step) => step >= leastS && step % lengthS === 0) ?? 86_400;
  let last = -Infinity;
  return intervals.flatMap(({ start, end }) => {
    const at = new Date(start);
    const round = (3600 * at.getHours() + 60 * at.getMinutes() + at.getSeconds()) % stepS === 0;
    const place = x(lengthS >= 86_400 ? (start + end) / 2 : start);
    if (!round || at.getMilliseconds() || place - last < 56 || place > width + MARGIN.left - 10) return [];
    last = place;
    return figure("text", { x: place, y, class: "time" }, label(start, every));
  });
}

function readout({ intervals, columns, range, every }) {
  const one = intervals.find(({ start }) => start === pointed);
  const parts = one ? [one] : intervals;
  const [from, to] = one ? [one.start, one.end] : range;
  const seconds = LENGTHS_S[every] < 60;
  const wholeDays = [from, to].every((ms) => new Date(ms).setHours(0, 0, 0, 0) === ms);
  const sameDay = day(from) === day(to - 1) && to - from < 2 * DAY_MS;
  const when = wholeDays ? [...new Set([day(from), day(to - 1)])].join(" – ")
    : `${day(from)} ${timeOfDay(from, seconds)} – ${sameDay ? "" : `${day(to)} `}${timeOfDay(to, seconds)}`;
  const total = (key) => (parts.some(({ sums }) => key in sums)
    ? parts.reduce((sum, { sums }) => sum + (sums[key] ?? 0), 0).toLocaleString() : "–");
  const gaps = [...parts[0].gaps.keys()]
    .map((source) => [source, parts.reduce((sum, part) => sum + part.gaps.get(source), 0)]);
  const missed = gaps.filter(([, gapS]) => gapS).sort((a, b) => b[1] - a[1])
    .map(([source, gapS]) => `${gaps.length > 1 ? `${source} ` : ""}${duration(gapS)}`);
  const worst = [...missed.slice(0, 2), ...(missed.length > 2 ? ["…"] : [])].join(", ");
  const corrected = parts.reduce((sum, part) => sum + part.corrected, 0);
  return [
    element("h2", {}, shown.title),
    ...Object.entries(columns).map(([key, word], index) =>
      element("span", `total series${index}`, element("b", {}, total(key)), ` ${word}`)),
    element("span", "corrected", corrected ? `${corrected} corrected` : ""),
    element("span", "when", when),
    element("span", worst && "unwatched", worst && `not watched: ${worst}`),
  ];
}

function render() {
  const stale = Boolean(shown) && shown.signature !== filters.signature;
  $("#over-time").classList.toggle("stale", stale);
  $("#csv").disabled = !shown || stale;
  update($("#totals"), shown ? readout(shown) : []);
  if (!shown) return update($("#bars"), []);
  const { intervals, columns, range: [from, to] } = shown;
  const width = $("#chart").clientWidth - MARGIN.left - MARGIN.right;
  const floor = $("#chart").clientHeight - MARGIN.bottom;
  const most = Math.max(1, ...intervals.flatMap(({ sums }) => Object.values(sums)));
  const step = niceStep(most);
  const ticks = Array.from({ length: Math.ceil(most / step) + 1 }, (_, index) => index * step);
  const x = (ms) => MARGIN.left + (width * (ms - from)) / (to - from);
  const y = (count) => floor - ((floor - MARGIN.top) * count) / ticks.at(-1);
  const box = (left, right, top, kind) =>
    figure("rect", { x: left, y: top, width: Math.max(0, right - left), height: Math.max(0, floor - top), class: kind });
  const keys = Object.keys(columns);
  const bars = intervals.flatMap(({ start, end, sums, gaps }) => {
    const [left, right] = [x(start), x(end)];
    const each = Math.min(40, (0.8 * (right - left)) / keys.length);
    const first = (left + right - each * keys.length) / 2;
    return [
      [...gaps.values()].some(Boolean)
        && box(left, x(Math.min(end, filters.now)), MARGIN.top, keys[0] in sums ? "gap partly" : "gap"),
      start === pointed && box(left, right, MARGIN.top, "pointed"),
      ...keys.map((key, index) => sums[key]
        && box(first + index * each, first + (index + 1) * each, y(sums[key]), `series${index}`)),
    ].filter(Boolean);
  });
  const grid = ticks.flatMap((tick) => [
    figure("line", { x1: MARGIN.left, x2: MARGIN.left + width, y1: y(tick), y2: y(tick) }),
    figure("text", { x: MARGIN.left - 6, y: y(tick) + 4 }, tick.toLocaleString([], { notation: "compact" })),
  ]);
  return update($("#bars"), [...grid, ...bars, ...timeLabels(shown, x, width, floor + 15)]);
}

function point(event) {
  const { left, width } = $("#chart").getBoundingClientRect();
  const [from, to] = shown?.range ?? [];
  const at = from + ((to - from) * (event.clientX - left - MARGIN.left)) / (width - MARGIN.left - MARGIN.right);
  const found = shown?.intervals.find(({ start, end }) => start <= at && at < end)?.start;
  pointed = event.pointerType === "touch" && found === pointed ? null : found;
  render();
}

async function saveCsv() {
  try {
    const answer = await ask("api/history/counts.csv", { query: shown.query, timeoutMs: SLOW_MS });
    download("counts.csv", await answer.blob());
  } catch (error) {
    toast(error.message);
  }
}

export function startChart() {
  filters.addEventListener("change", keepUp(refresh, 2000, () => filters.signature + filters.stored));
  filters.addEventListener("change", render);
  new ResizeObserver(render).observe($("#chart"));
  $("#chart").onpointerup = point;
  $("#chart").onpointermove = (event) => event.pointerType !== "touch" && point(event);
  $("#chart").onpointerleave = (event) => event.pointerType !== "touch" && point({});
  $("#csv").onclick = saveCsv;
}
