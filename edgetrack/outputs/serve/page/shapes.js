// The lines, zones, ignored areas and ground points: those in force, with this browser's changes
// laid over them.
//
// A change is `{removed, added}`, and applying it twice does no harm. What the server has not yet
// taken stays in the browser's storage. Without a history it never does, and is a draft.
import { askJson } from "./api.js";
import { keep, recall, toast } from "./dom.js";

export const MOST_CORNERS = 200;  // the limits of the settings: see settings/live.py
export const MOST_SHAPES = 200;
const LONGEST_NAME = 100;
const MOST_UNDOS = 100;
const NOUNS = { lines: "line", zones: "zone", ignore: "ignored area", ground: "ground" };
const UNNAMED = { ignore: "ignored", ground: "ground" };
export const KINDS = Object.keys(NOUNS);
const NO_CHANGE = { removed: [], added: [] };

export const noun = (kind) => NOUNS[kind];
export const counts = (kind) => kind === "lines" || kind === "zones";
// A line or zone keeps its id when it is renamed. Until it has one, its name serves.
export const idOf = ({ id, name }) => id ?? name;
export const keyOf = (shape) => JSON.stringify([shape.kind, shape.source, idOf(shape)]);
const text = (shape) =>
  JSON.stringify([keyOf(shape), shape.name, shape.size, shape.points, shape.classes ?? [], shape.metres]);
const listed = (counting) => KINDS.flatMap((kind) => counting[kind].map((one) => ({ kind, name: UNNAMED[kind], ...one })));
const isEmpty = ({ removed, added }) => !removed.length && !added.length;
const difference = (from, to) => ({ removed: without(from, to), added: without(to, from) });
const newId = () => [...crypto.getRandomValues(new Uint8Array(6))].map((byte) => byte.toString(16).padStart(2, "0")).join("");

export function byKind(list) {
  const entry = ({ kind, name, ...rest }) => (kind === "ground" ? rest : { name, ...rest });
  return Object.fromEntries(KINDS.map((wanted) => [wanted, list.filter(({ kind }) => kind === wanted).map(entry)]));
}

function without(list, others) {
  const unwanted = new Set(others.map(text));
  return list.filter((shape) => !unwanted.has(text(shape)));
}

function isTaken(list, { kind, source, name }) {
  return list.some((other) => other.kind === kind && other.name === name
    && (!source || !other.source || other.source === source));
}

function freeName(list, shape, stem, number) {
  const name = `${[...stem].slice(0, LONGEST_NAME - 4).join("")} ${number}`;
  return isTaken(list, { ...shape, name }) ? freeName(list, shape, stem, number + 1) : name;
}

// The shapes that someone else has changed since, so that this change no longer fits them.
function conflicts(list, { removed, added }) {
  const touched = new Set([...removed, ...added].map(keyOf));
  return without(list, [...removed, ...added]).filter((shape) => touched.has(keyOf(shape)));
}

const conflictNote = ([{ name }]) => `“${name}” was changed in another browser meanwhile, so it stays as it is now.`;

// Someone else's change to a shape wins. If they took only its name, both shapes are kept.
function applied(list, { removed, added }) {
  const result = without(list, removed);
  const first = list.findIndex((shape) => !result.includes(shape));
  let place = first < 0 ? result.length : first;
  for (const shape of added) {
    if (result.some((other) => keyOf(other) === keyOf(shape))) continue;
    const name = isTaken(result, shape) ? freeName(result, shape, shape.name, 2) : shape.name;
    result.splice(place++, 0, name === shape.name ? shape : changed(shape, { name }));
  }
  return result;
}

const changed = (shape, fields) => ({ ...shape, ...(counts(shape.kind) && "name" in fields && { id: idOf(shape) }), ...fields });

const turn = (a, b, c) => Math.sign((b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0]));

export function crossesItself(points, closed) {
  const edges = points.map((point, index) => [point, points[(index + 1) % points.length]]);
  if (!closed) edges.pop();
  const cuts = ([a, b], [c, d]) => turn(a, b, c) * turn(a, b, d) < 0;
  return edges.some((one) => edges.some((other) => cuts(one, other) && cuts(other, one)));
}

// Why the settings would refuse these points, if they would.
export function flaw(kind, points) {
  const second = points.find((point) => String(point) !== String(points[0]));
  if (kind === "lines") return second ? null : "A line needs two different ends.";
  if (!second || points.every((point) => !turn(points[0], second, point))) {
    return "Those corners lie on one line.";
  }
  const turns = points.map((point, index) => turn(point, points[(index + 1) % 4], points[(index + 2) % 4]));
  if (kind === "ground" && points.length === 4 && new Set(turns).size > 1) {
    return "Those are not the corners of a rectangle on the ground.";
  }
  return crossesItself(points, true) ? "That outline crosses itself." : null;
}

class Shapes extends EventTarget {
  list = [];
  counting = {};
  alerts = [];
  editable = false;
  problem = null;  // why the changes are not saved
  #running = [];
  #given = [];
  #pending = NO_CHANGE;
  #steps = { done: [], undone: [] };
  #site;
  #known;  // the run and the revision that `#running` is of
  #busy = false;
  #refused = false;

  constructor() {
    super();
    addEventListener("storage", () => {  // another tab has drawn something
      this.#pending = recall("localStorage", `changes ${this.#site}`, this.#pending);
      this.#show();
    });
  }

  get unsaved() { return !isEmpty(this.#pending); }
  get canUndo() { return this.#steps.done.length > 0; }
  get canRedo() { return this.#steps.undone.length > 0; }
  get differFromSettings() { return !isEmpty(difference(this.list, this.#given)); }
  isDraft(shape) { return !this.editable && !this.#running.includes(shape); }
  canChange(shape) { return this.editable || this.isDraft(shape); }
  of(source) { return this.list.filter((shape) => (shape.source ?? source) === source); }

  // Called with each answer of the server.
  async follow({ id, revision }, sources) {
    if (this.#busy) return;
    if (id !== this.#known?.id || revision !== this.#known.revision) {
      this.#busy = true;
      const [answer, { counting }] = await Promise.all([askJson("api/shapes"), askJson("api/settings")])
        .finally(() => { this.#busy = false; });
      const site = JSON.stringify([...sources].sort());
      if (site !== this.#site) {
        this.#site = site;
        this.#pending = recall("localStorage", `changes ${site}`, NO_CHANGE);
        this.#steps = recall("sessionStorage", `steps ${site}`, { done: [], undone: [] });
      }
      this.counting = counting;
      this.#take(id, answer, this.#pending);
    }
    this.#save();
  }

  #take(id, answer, change) {
    this.#known = { id, revision: answer.revision };
    this.#running = listed(answer);
    this.#given = listed(answer.settings);
    Object.assign(this, { editable: answer.editable, alerts: answer.alerts });
    const lost = conflicts(this.#running, change);
    if (lost.length) toast(conflictNote(lost));
    this.#pending = difference(this.#running, applied(this.#running, change));
    this.#refused = false;
    this.problem = null;
    this.#store();
  }

  async #save() {
    if (!this.editable || !this.unsaved || this.#busy || this.#refused) return;
    const { list: sent } = this;
    const { id, revision } = this.#known;
    const withIds = sent.map((shape) => (counts(shape.kind) ? { ...shape, id: idOf(shape) } : shape));
    this.#busy = true;
    try {
      const answer = await askJson("api/shapes", { body: { revision, ...byKind(withIds) } });
      this.#take(id, answer, difference(sent, this.list));
    } catch (error) {
      this.#refused = error.status === 400;
      this.problem = error.status === 409 ? null : error.message;
      this.#show();
    } finally {
      this.#busy = false;
    }
  }

  // `change` gets the rules as they are on the server now. An error has the server's words.
  async changeAlerts(change) {
    const { revision, lines, zones, alerts } = await askJson("api/shapes");
    this.alerts = (await askJson("api/shapes", { body: { revision, lines, zones, alerts: change(alerts) } })).alerts;
  }

  add(kind, source, size, points, more = {}) {
    const name = kind === "ground" ? kind : freeName(this.list, { kind, source }, noun(kind), 1);
    const shape = { kind, name, source, size, points, ...more, ...(counts(kind) && this.editable && { id: newId() }) };
    this.#do({ removed: [], added: [shape] });
    return shape;
  }

  replace(shape, fields) {
    // A draft has no counts to keep, and so needs no id.
    const result = this.editable ? changed(shape, fields) : { ...shape, ...fields };
    this.#do(difference([shape], [result]));
    return result;
  }

  remove(shape) { this.#do({ removed: [shape], added: [] }); }
  backToSettings() { this.#do(difference(this.list, this.#given)); }

  // The name as the settings would keep it, and why they would refuse it.
  checkName(shape, typed) {
    const name = typed.replace(/\p{Surrogate}/gu, "?").normalize("NFC").replaceAll("\u00a0", " ").trim();
    const others = this.list.filter((other) => keyOf(other) !== keyOf(shape));
    const problem = !name ? "A name is needed."
      : [...name].length > LONGEST_NAME ? `A name has at most ${LONGEST_NAME} characters.`
      : isTaken(others, { ...shape, name }) ? `Another ${noun(shape.kind)} is named “${name}”.` : null;
    return { name, problem };
  }

  undo() { this.#reverse(this.#steps.done, this.#steps.undone); }
  redo() { this.#reverse(this.#steps.undone, this.#steps.done); }

  #reverse(from, to) {
    if (!from.length) return;
    const { removed: added, added: removed } = from.pop();
    const lost = conflicts(this.list, { removed, added });
    if (lost.length) {
      toast(conflictNote(lost));
      this.#store();
      return;
    }
    to.push({ removed, added });
    this.#apply({ removed, added });
  }

  #do(change) {
    if (isEmpty(change)) return;
    this.#steps = { done: [...this.#steps.done, change].slice(-MOST_UNDOS), undone: [] };
    this.#apply(change);
  }

  #apply({ removed, added }) {
    const before = this.#pending;
    // A shape that was sent may have arrived, though no answer did. So its removal is kept too.
    const gone = this.editable ? without([...before.removed, ...removed], added) : [];
    this.#pending = { removed: gone, added: applied(before.added, { removed, added }) };
    this.#refused = false;
    this.#store();
    this.#save();
  }

  #store() {
    keep("localStorage", `changes ${this.#site}`, this.#pending);
    keep("sessionStorage", `steps ${this.#site}`, this.#steps);
    this.#show();
  }

  #show() {
    this.list = applied(this.#running, this.editable ? this.#pending : { ...this.#pending, removed: [] });
    this.dispatchEvent(new Event("change"));
  }
}

export const shapes = new Shapes();
