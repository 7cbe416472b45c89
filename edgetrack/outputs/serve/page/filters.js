// What the chart and the event list are about: the time range, the camera, the shape, the class.
import { askJson, keepUp } from "./api.js";
import { $, element, keep, recall, say, update } from "./dom.js";
import { counts, keyOf, noun, shapes } from "./shapes.js";

const HOUR_MS = 3_600_000;
const MINUTE_MS = 60_000;
const CHOICES = ["range", "from", "to", "every", "source", "shape", "class", "kind"];
const FIRST = { source: "All cameras", shape: "All lines and zones", class: "All classes" };
const asInput = (ms) => new Date(ms - new Date(ms).getTimezoneOffset() * MINUTE_MS).toISOString().slice(0, 16);
const shapeValue = (kind, name) => JSON.stringify([kind, name]);

class Filters extends EventTarget {
  #chosen = recall("sessionStorage", "filters", {});
  #defaults = {};
  #classes = new Set();  // gathered as they are seen
  #known = [];  // the sources and shapes of the history, which has some that this run lacks
  #names = new Map();  // of the shapes, by key, so that the choice follows a new name
  #clockOffsetMs = 0;
  sources = [];

  start(run) {
    this.#defaults = { ...Object.fromEntries(CHOICES.map((name) => [name, ""])), range: run.can_hold ? "all" : "today" };
    for (const name of CHOICES) $(`#${name}`).onchange = ({ target }) => this.choose({ [name]: target.value });
    $("#reset-filters").onclick = () => this.choose({ ...this.#defaults });
    const offset = new Date().toLocaleTimeString("en", { timeZoneName: "shortOffset" }).split(" ").at(-1);
    say($("#timezone"), `Times are in ${Intl.DateTimeFormat().resolvedOptions().timeZone} (${offset.replace("GMT", "UTC")})`);
    this.choose({ ...this.#defaults, ...this.#chosen });
    keepUp(async () => {
      if (this.hasHistory) this.#known = (await askJson("api/history")).shapes;
    }, 2000, () => this.revision);
  }

  follow(run, sources) {
    this.#clockOffsetMs = 1000 * run.now_s - Date.now();
    Object.assign(this, { hasHistory: run.history, stored: `${run.id} ${run.history_stored}`, revision: run.revision });
    this.sources = sources.map(({ source }) => source);
    for (const track of sources.flatMap(({ tracks }) => tracks)) this.offerClass(track.class);
    const names = new Map(this.#counting.map((shape) => [keyOf(shape), shapeValue(noun(shape.kind), shape.name)]));
    const [key] = [...this.#names].find(([, value]) => value === this.#chosen.shape) ?? [];
    this.#names = names;
    if (names.has(key) && ![...names.values()].includes(this.#chosen.shape)) this.choose({ shape: names.get(key) });
    this.#showOptions();
  }

  get #counting() { return shapes.list.filter((shape) => counts(shape.kind) && !shapes.isDraft(shape)); }
  offerClass(name) { if (name) this.#classes.add(name); }

  #showOptions() {
    const offered = {
      source: [...this.sources, ...this.#known.map(({ source }) => source)],
      shape: [...this.#names.values(), ...this.#known.filter(({ name }) => name).map(({ kind, name }) => shapeValue(kind, name))],
      class: [...this.#classes],
    };
    for (const [name, values] of Object.entries(offered)) {
      const label = (value) => (name === "shape" ? `${JSON.parse(value)[1]} (${JSON.parse(value)[0]})` : value);
      const sorted = [...new Set([...values, this.value(name)].filter(Boolean))].map((value) => [value, label(value)])
        .sort((one, other) => one[1].localeCompare(other[1], [], { numeric: true }));
      update($(`#${name}`), [["", FIRST[name]], ...sorted].map(([key, text]) => element("option", { value: key, "data-key": key }, text)));
      if ($(`#${name}`).value !== this.value(name)) $(`#${name}`).value = this.value(name);
    }
  }

  choose(values) {
    if (values.range === "custom" && !values.from) {  // it starts as what was shown
      const [from, to] = this.shown ?? [this.now - HOUR_MS, this.now];
      Object.assign(values, { from: asInput(from), to: asInput(Math.ceil(to / MINUTE_MS) * MINUTE_MS) });
    }
    Object.assign(this.#chosen, values);
    this.#showOptions();
    $("#reset-filters").hidden = CHOICES.every((name) => this.value(name) === this.#defaults[name]);
    for (const [name, value] of Object.entries(values)) if ($(`#${name}`).value !== value) $(`#${name}`).value = value;
    $("#custom").hidden = this.#chosen.range !== "custom";
    keep("sessionStorage", "filters", this.#chosen);
    this.dispatchEvent(new Event("change"));
  }

  get now() { return Date.now() + this.#clockOffsetMs; }  // by edgetrack's clock
  get signature() { return JSON.stringify(this.#chosen); }
  get shapeKind() { return this.#chosen.shape && JSON.parse(this.#chosen.shape)[0]; }
  value(name) { return this.#chosen[name] ?? ""; }

  midnight(days) {
    const today = new Date(this.now);
    return new Date(today.getFullYear(), today.getMonth(), today.getDate() + days).getTime();
  }

  // From and to, in milliseconds. An end that is open is null.
  get range() {
    const { range, from, to } = this.#chosen;
    const midnight = (days) => this.midnight(days);
    const minute = Math.ceil(this.now / MINUTE_MS) * MINUTE_MS;
    return (this.hasHistory && {
      minutes: [minute - 10 * MINUTE_MS, minute],
      hour: [minute - HOUR_MS, minute],
      today: [midnight(0), midnight(1)],
      yesterday: [midnight(-1), midnight(0)],
      week: [midnight(-6), midnight(1)],
      month: [midnight(-29), midnight(1)],
      custom: [from, to].map((text) => new Date(text).getTime() || null),
    }[range]) || [null, null];
  }

  query(range = this.range) {
    const [from, to] = range.map((ms) => ms && new Date(ms).toISOString());
    const { source, shape, class: label } = this.#chosen;
    return { from, to, source, class: label, shape: shape && JSON.parse(shape)[1] };
  }
}

export const filters = new Filters();
