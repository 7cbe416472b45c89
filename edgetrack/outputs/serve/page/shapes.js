// The lines, zones and ignored areas: those that count, with this browser's changes laid over them.
//
// A change is `{removed, added}`, and applying it twice does no harm. What the server has not yet
// taken stays in the browser's storage. Without a history it never does, and is a draft.
import { askJson } from "./api.js";
import { keep, recall } from "./dom.js";

export const MOST_CORNERS = 200;  // the limits of the settings: see settings/live.py
export const MOST_SHAPES = 200;
const LONGEST_NAME = 100;
const MOST_UNDOS = 100;
const NOUNS = { lines: "line", zones: "zone", ignore: "ignored area" };
export const KINDS = Object.keys(NOUNS);
const NO_CHANGE = { removed: [], added: [] };

export const noun = (kind) => NOUNS[kind];
export const keyOf = ({ kind, source, name }) => JSON.stringify([kind, source, name]);
const text = (shape) => JSON.stringify([keyOf(shape), shape.size, shape.points, shape.classes]);
// Only an ignored area may come without a name.
const listed = (counting) => KINDS.flatMap((kind) => counting[kind].map((one) => ({ kind, name: "ignored", ...one })));
const isEmpty = ({ removed, added }) => !removed.length && !added.length;
const difference = (from, to) => ({ removed: without(from, to), added: without(to, from) });

export function byKind(list) {
  return Object.fromEntries(KINDS.map((wanted) => [
    wanted, list.filter(({ kind }) => kind === wanted).map(({ kind, ...entry }) => entry)]));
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

// If someone else took a name meanwhile, both shapes are kept.
function applied(list, { removed, added }) {
  const result = without(list, removed);
  const first = list.findIndex((shape) => !result.includes(shape));
  let place = first < 0 ? result.length : first;
  for (const shape of without(added, result)) {
    const name = isTaken(result, shape) ? freeName(result, shape, shape.name, 2) : shape.name;
    result.splice(place++, 0, { ...shape, name });
  }
  return result;
}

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
  return crossesItself(points, true) ? "That outline crosses itself." : null;
}

class Shapes extends EventTarget {
  list = [];
  counting = {};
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
    this.editable = answer.editable;
    this.#pending = difference(this.#running, applied(this.#running, change));
    this.#refused = false;
    this.problem = null;
    this.#store();
  }

  async #save() {
    if (!this.editable || !this.unsaved || this.#busy || this.#refused) return;
    const { list: sent } = this;
    const { id, revision } = this.#known;
    this.#busy = true;
    try {
      const answer = await askJson("api/shapes", { body: { revision, ...byKind(sent) } });
      this.#take(id, answer, difference(sent, this.list));
    } catch (error) {
      this.#refused = error.status === 400;
      this.problem = error.status === 409 ? null : error.message;
      this.#show();
    } finally {
      this.#busy = false;
    }
  }

  add(kind, source, size, points) {
    const name = freeName(this.list, { kind, source }, noun(kind), 1);
    const shape = { kind, name, source, size, points };
    this.#do({ removed: [], added: [shape] });
    return shape;
  }

  replace(shape, fields) {
    const changed = { ...shape, ...fields };
    this.#do(difference([shape], [changed]));
    return changed;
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
