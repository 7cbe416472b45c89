// What the chart and the event list are about: the time range, the camera, the shape, the class.
import { $, element, keep, recall, update } from "./dom.js";
import { noun, shapes } from "./shapes.js";

const HOUR_MS = 3_600_000;
const MINUTE_MS = 60_000;
const CHOICES = ["range", "from", "to", "every", "source", "shape", "class", "kind"];
const FIRST = { source: "All cameras", shape: "All lines and zones", class: "All classes" };
const asInput = (ms) => new Date(ms - new Date(ms).getTimezoneOffset() * MINUTE_MS).toISOString().slice(0, 16);

class Filters extends EventTarget {
  #chosen = recall("sessionStorage", "filters", {});
  // The history has names that this run lacks, so they are gathered as they are seen.
  #offered = { source: new Map(), shape: new Map(), class: new Map() };
  #clockOffsetMs = 0;

  start(run) {
    this.#chosen.range ??= run.can_hold ? "all" : "today";
    for (const name of CHOICES) {
      const [input, value] = [$(`#${name}`), this.#chosen[name]];
      if (value && name === "shape") this.offerShape(...JSON.parse(value));
      else if (value && name in FIRST) this.offer(name, value);
      if (value) input.value = value;
      input.onchange = () => this.choose({ [name]: input.value });
    }
    this.choose({});
  }

  follow(run, sources) {
    this.#clockOffsetMs = 1000 * run.now_s - Date.now();
    this.hasHistory = run.history;
    this.stored = run.history_stored;
    for (const { source, tracks } of sources) {
      this.offer("source", source);
      for (const track of tracks) this.offer("class", track.class);
    }
    for (const shape of shapes.list) if (shape.kind !== "ignore" && !shapes.isDraft(shape)) this.offerShape(noun(shape.kind), shape.name);
  }

  offer(name, value, text = value) {
    const offered = this.#offered[name];
    if (!value || offered.has(value)) return;
    offered.set(value, text);
    const sorted = [...offered].sort((one, other) => one[1].localeCompare(other[1], [], { numeric: true }));
    update($(`#${name}`), [["", FIRST[name]], ...sorted].map(([key, label]) =>
      element("option", { value: key, "data-key": key }, label)));
    $(`#${name}`).value = this.#chosen[name] ?? "";
  }

  offerShape(kind, name) { this.offer("shape", JSON.stringify([kind, name]), `${name} (${kind})`); }

  choose(values) {
    if (values.range === "custom" && !values.from) {  // it starts as what was shown
      const [from, to] = this.shown ?? [this.now - HOUR_MS, this.now];
      Object.assign(values, { from: asInput(from), to: asInput(Math.ceil(to / MINUTE_MS) * MINUTE_MS) });
    }
    Object.assign(this.#chosen, values);
    for (const [name, value] of Object.entries(values)) if ($(`#${name}`).value !== value) $(`#${name}`).value = value;
    $("#custom").hidden = this.#chosen.range !== "custom";
    keep("sessionStorage", "filters", this.#chosen);
    this.dispatchEvent(new Event("change"));
  }

  get now() { return Date.now() + this.#clockOffsetMs; }  // by edgetrack's clock
  get signature() { return JSON.stringify(this.#chosen); }
  get shapeKind() { return this.#chosen.shape && JSON.parse(this.#chosen.shape)[0]; }
  value(name) { return this.#chosen[name] ?? ""; }

  // From and to, in milliseconds. An end that is open is null.
  get range() {
    const { range, from, to } = this.#chosen;
    const today = new Date(this.now);
    const midnight = (days) => new Date(today.getFullYear(), today.getMonth(), today.getDate() + days).getTime();
    const minute = Math.ceil(this.now / MINUTE_MS) * MINUTE_MS;
    return (this.hasHistory && {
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
