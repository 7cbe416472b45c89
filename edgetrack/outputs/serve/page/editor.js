// Drawing and changing the lines, zones and ignored areas of one camera, with a mouse or a finger.
import { $, keep, recall, say, toast, update, words } from "./dom.js";
import { centre, distance, distanceToOutline, drawOutlines, handles, isInside, middles, sideLabels } from "./outlines.js";
import { KINDS, MOST_CORNERS, MOST_SHAPES, crossesItself, flaw, keyOf, noun, shapes } from "./shapes.js";

const BORDER_PX = 8;  // a point this close to the border lands on it, so that nothing passes around
const DRAG_PX = 4;
const DOUBLE_CLICK_MS = 700;
const HINTS = {
  lines: "Mark both ends, or drag. The arrow shows which way is in.",
  zones: "Mark each corner, then the first one again.",
  ignore: "Mark each corner, then the first one again. Boxes whose anchor (usually the feet) is inside are dropped.",
  ground: "For speeds, mark the four corners of a rectangle on the ground, in order. Then give its sides.",
};
const takesCorners = ({ kind }) => kind === "zones" || kind === "ignore";
const reach = (event) => (event.pointerType === "touch" ? 26 : 11);
const rectangle = ([a, b]) => [[0, 0], [a, 0], [a, b], [0, b]];
const sidesOf = ({ metres }) => (String(metres) === String(rectangle(metres[2])) ? metres[2] : null);
const rescaled = (point, from, to) => point.map((value, axis) => (value * to[axis]) / from[axis]);

export class Editor {
  size = null;  // of the frame
  selectedKey = null;
  #drag = null;
  #pointer = null;
  #hint = null;
  #finishedAt = -Infinity;
  #closedAt = -Infinity;

  constructor(card, source, onChange) {
    Object.assign(this, { card, source, onChange, svg: $(".picture svg", card), name: $(".name", card) });
    Object.assign(this, { classes: $(".classes", card), sides: [...card.querySelectorAll(".sides input")] });
    // What is being drawn, in the pixels of `size`. It outlasts a reload.
    this.sketch = recall("sessionStorage", `sketch ${source}`, null);
    const actions = {
      ...Object.fromEntries(KINDS.map((kind) => [kind, () => this.begin(kind)])),
      finish: ({ pointerType }) => {
        this.#closedAt = performance.now();
        this.finish(pointerType === "touch");
      },
      cancel: () => this.begin(null),
      flip: () => shapes.replace(this.selected, { points: [...this.selected.points].reverse() }),
      remove: () => this.remove(),
      done: () => this.select(null),
    };
    for (const button of card.querySelectorAll("[data-do]")) {
      // The second tap of a double tap on "Close zone" lands on the buttons that take its place.
      const isEcho = () => button.closest(".editing") && performance.now() - this.#closedAt < DOUBLE_CLICK_MS;
      button.onclick = (event) => isEcho() || actions[button.dataset.do](event);
    }
    // A finger scrolls the page, unless it draws or has gripped something.
    this.svg.addEventListener("touchstart", (event) => this.#drag?.grips && event.preventDefault(), { passive: false });
    this.classes.onchange = () => this.#setClasses();
    for (const input of this.sides) {
      input.oninput = () => this.render();
      input.onchange = () => this.selected && this.#metres && shapes.replace(this.selected, { metres: this.#metres });
    }
    this.svg.onpointerdown = (event) => event.isPrimary && !event.button && this.#press(event);
    this.svg.onpointermove = (event) => event.isPrimary && this.size && this.#move(event);
    this.svg.onpointerup = (event) => event.isPrimary && !event.button && this.#release(event);
    this.svg.onpointercancel = () => { this.#drag = null; this.render(); };
    this.svg.ondblclick = (event) => this.#removeCorner(event);
    this.name.oninput = () => this.render();
    this.name.onchange = () => this.rename();
    this.name.onkeydown = (event) => {
      if (event.key === "Escape") this.name.value = this.selected.name;
      if (["Enter", "Escape"].includes(event.key) && !event.isComposing && !this.rename()) this.name.blur();
    };
    new ResizeObserver(() => this.render()).observe(this.svg);
  }

  get selected() { return shapes.of(this.source).find((shape) => keyOf(shape) === this.selectedKey); }
  get #box() {
    const { width, height } = this.svg.getBoundingClientRect();
    return [width, height];
  }

  get #metres() {
    const sides = this.sides.map((input) => input.valueAsNumber);
    return sides.every((side) => side > 0 && side < 1e6) ? rectangle(sides) : null;
  }

  #setClasses() {
    const { selected, knownClasses: known = [] } = this;
    const plain = (name) => name.toLowerCase().replaceAll("_", " ");
    const classes = words(this.classes.value);
    const unknown = classes.find((name) => known.length && !known.map(plain).includes(plain(name)));
    if (unknown) toast(`The model has no class “${unknown}”. It has ${known.slice(0, 12).join(", ")}${known.length > 12 ? " and more" : ""}.`);
    else if (selected) shapes.replace(selected, { classes });
  }

  #sizeOf(shape) { return shape.size ?? this.firstSize; }
  #onScreen(shape, box = this.#box) { return shape.points.map((p) => rescaled(p, this.#sizeOf(shape), box)); }

  #inPixelsOf(shape, point) {
    const size = this.#sizeOf(shape);
    return rescaled(point, this.#box, size).map((value) => Number(value.toFixed(size[0] < 100 ? 4 : 0)));
  }

  #at(event) {
    const { left, top } = this.svg.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  }

  #snapped(point) {
    const box = this.#box;
    return point.map((v, axis) => (v < BORDER_PX ? 0 : v > box[axis] - BORDER_PX ? box[axis] : v));
  }

  select(shape) {
    const problem = this.rename();
    if (problem) toast(`${problem} It is still “${this.selected.name}”.`);
    this.selectedKey = shape && shapes.canChange(shape) ? keyOf(shape) : null;
    if (shape && !this.selectedKey) toast("That one comes from the settings. With --history, it can be changed here.");
    this.name.value = this.shownName = this.selected?.name ?? "";
    this.classes.value = this.selected?.classes?.join(", ") ?? "";
    const sides = this.selected?.metres && sidesOf(this.selected);
    this.sides.forEach((input, index) => { input.value = sides?.[index] ?? ""; });
    if (this.selectedKey) this.card.dispatchEvent(new Event("editing", { bubbles: true }));
    this.onChange();
  }

  // Takes the typed name, or returns why not.
  rename() {
    const shape = this.selected;
    if (!shape || this.name.value === this.shownName) return null;
    const { name, problem } = shapes.checkName(shape, this.name.value);
    if (problem) return problem;
    this.name.value = this.shownName = name;
    this.selectedKey = keyOf(shapes.replace(shape, { name }));
    this.onChange();
    return null;
  }

  remove() {
    const shape = this.selected;
    this.selectedKey = null;
    shapes.remove(shape);
    toast(`Deleted “${shape.name}”. Undo brings it back.`);
  }

  begin(kind) {
    if (kind && shapes.list.filter((shape) => shape.kind === kind).length >= MOST_SHAPES) {
      toast(`The settings take at most ${MOST_SHAPES} ${noun(kind)}s.`);
      return;
    }
    const marked = kind === "ground" && shapes.of(this.source).find((shape) => shape.kind === kind);
    if (marked) {
      this.#setSketch(null);
      this.select(marked);
      return;
    }
    const starts = kind && kind !== this.sketch?.kind;
    this.select(null);
    this.#setSketch(starts ? { kind, size: this.size, points: [] } : null);
    if (starts) this.card.dispatchEvent(new Event("editing", { bubbles: true }));
  }

  #setSketch(sketch, hint = null) {
    [this.sketch, this.#hint, this.#pointer] = [sketch, hint, null];
    keep("sessionStorage", `sketch ${this.source}`, sketch);
    this.onChange();
  }

  undoCorner() { this.#setSketch({ ...this.sketch, points: this.sketch.points.slice(0, -1) }); }

  get #isComplete() {
    const { kind, points } = this.sketch;
    return kind === "ground" ? points.length === 4 && Boolean(this.#metres) : points.length >= (kind === "lines" ? 2 : 3);
  }

  // A flaw is said, and the corners stay.
  finish(byTouch = false) {
    const { kind, size, points } = this.sketch;
    if (!this.#isComplete) return;
    const shown = this.#onScreen(this.sketch);
    // A closing tap that went wide has left a corner beside the first.
    const stray = kind !== "ground" && points.length > 3 && flaw(kind, points) && distance(shown[0], shown.at(-1)) < 60;
    const corners = stray ? points.slice(0, -1) : points;
    const problem = flaw(kind, corners);
    this.#setSketch(problem && this.sketch, problem && `${problem} Add a corner, or undo one.`);
    if (problem) return;
    this.#finishedAt = performance.now();
    this.select(shapes.add(kind, this.source, size, corners, kind === "ground" ? { metres: this.#metres } : {}));
    if (byTouch || kind === "ground") return;  // a keyboard would cover the picture
    this.name.focus({ preventScroll: true });
    this.name.select();
  }

  #mark(event) {
    const { kind, points } = this.sketch;
    const [at, shown] = [this.#snapped(this.#at(event)), this.#onScreen(this.sketch)];
    const near = (other, px) => other && distance(other, at) < px;
    const closes = points.length > 2 && near(shown[0], reach(event) + 4);
    if (closes || near(shown.at(-1), reach(event) / 2)) return this.finish(event.pointerType === "touch");
    if (kind === "ground" && points.length === 4) return undefined;
    const more = [...points, this.#inPixelsOf(this.sketch, at)];
    if (more.length > MOST_CORNERS) return this.#setSketch(this.sketch, `An outline has at most ${MOST_CORNERS} corners.`);
    if (crossesItself(more, false)) {
      return this.#setSketch(this.sketch, "That outline crosses itself. Go round it in order.");
    }
    this.#setSketch({ ...this.sketch, points: more });
    return kind === "lines" && this.finish(event.pointerType === "touch");
  }

  // The shape at the pointer, with the `corner` there; `isNew` for the middle of a zone's edge.
  #hit(event) {
    const [at, box, { selected }] = [this.#at(event), this.#box, this];
    const all = shapes.of(this.source).map((shape) => ({ shape, shown: this.#onScreen(shape, box) }));
    const nearest = (found) => found.filter(({ gap }) => gap < reach(event)).sort((a, b) => a.gap - b.gap)[0];
    const corners = ({ shape, shown }) => shown.map((point, corner) => ({ shape, corner, gap: distance(point, at) }));
    const own = all.filter(({ shape }) => shape === selected);
    const halves = own.filter(({ shape }) => takesCorners(shape) && shape.points.length < MOST_CORNERS)
      .flatMap(({ shape, shown }) => corners({ shape, shown: middles(shown) }))
      .map((hit) => ({ ...hit, corner: hit.corner + 1, isNew: true }));
    const centres = own.map(({ shape, shown }) => ({ shape, isCentre: true, gap: distance(centre(shown), at) }));
    return nearest(own.flatMap(corners)) ?? nearest([...halves, ...centres]) ?? nearest(all.flatMap(corners))
      ?? nearest(all.map(({ shape, shown }) => ({ shape, gap: distanceToOutline(at, shown) })))
      ?? [...all, ...own].findLast(({ shape, shown }) => shape.kind !== "lines" && isInside(at, shown));
  }

  #press(event) {
    if (!this.size) return;
    this.svg.setPointerCapture(event.pointerId);
    if (this.sketch) {
      if (this.sketch.kind === "lines" && !this.sketch.points.length) this.#mark(event);
      return;
    }
    this.rename();
    const hit = this.#hit(event);
    // A finger must first choose a shape, and then grip one of its handles, or scrolling would move it.
    const onHandle = hit && hit.shape === this.selected && ("corner" in hit || hit.isCentre);
    const grips = hit && shapes.canChange(hit.shape) && (event.pointerType !== "touch" || onHandle);
    this.#drag = { ...hit, grips, from: this.#at(event) };
    if (grips) this.select(hit.shape);
  }

  #move(event) {
    const [at, drag] = [this.#at(event), this.#drag];
    if (this.sketch) {
      this.#pointer = this.#inPixelsOf(this.sketch, this.#snapped(at));
    } else if (!drag) {
      const hit = this.#hit(event);
      this.svg.style.cursor = hit && shapes.canChange(hit.shape) ? ("corner" in hit ? "grab" : "move") : "";
      return;
    } else if (drag.grips && (drag.points || distance(at, drag.from) > DRAG_PX)) {
      drag.points = this.#dragged(drag, [at[0] - drag.from[0], at[1] - drag.from[1]]);
    }
    this.render();
  }

  #dragged({ shape, corner, isNew }, shift) {
    const [shown, box] = [this.#onScreen(shape), this.#box];
    const moved = (point, by) => [point[0] + by[0], point[1] + by[1]];
    if (corner === undefined) {
      const within = shift.map((by, axis) => {
        const values = shown.map((point) => point[axis]);
        const [least, most] = [-Math.min(...values), box[axis] - Math.max(...values)];
        return Math.min(Math.max(by, Math.min(0, least)), Math.max(0, most));
      });
      const step = this.#inPixelsOf(shape, within);
      return shape.points.map((point) => moved(point, step).map((value) => Number(value.toFixed(4))));
    }
    const points = [...shape.points];
    const start = isNew ? middles(shown)[corner - 1] : shown[corner];
    points.splice(corner, isNew ? 0 : 1, this.#inPixelsOf(shape, this.#snapped(moved(start, shift))));
    return points;
  }

  #release(event) {
    const drag = this.#drag;
    this.#drag = null;
    if (this.sketch && this.size) this.#mark(event);
    else if (drag?.points) this.#reshape(drag.shape, drag.points);
    else if (drag) this.select(drag.shape);
  }

  #reshape(shape, points) {
    const problem = flaw(shape.kind, points);
    if (problem) toast(`${problem} The ${noun(shape.kind)} stays as it was.`);
    else shapes.replace(shape, { points });
    this.render();
  }

  #removeCorner(event) {
    if (!this.size || this.sketch || performance.now() - this.#finishedAt < DOUBLE_CLICK_MS) return;
    const { shape, corner, isNew } = this.#hit(event) ?? {};
    if (shape && shape === this.selected && corner !== undefined && !isNew && takesCorners(shape) && shape.points.length > 3) {
      this.#reshape(shape, shape.points.filter((_, index) => index !== corner));
    }
  }

  isShared(shape) { return !shape.source && this.card.parentElement?.children.length > 1; }

  render() {
    const { selected, sketch, card } = this;
    for (const kind of KINDS) {
      const button = $(`[data-do=${kind}]`, card);
      button.disabled = !this.size;
      button.setAttribute("aria-pressed", sketch?.kind === kind);
    }
    $(".sketching", card).hidden = !sketch;
    $(".editing", card).hidden = Boolean(sketch) || !selected;
    this.svg.classList.toggle("drawing", Boolean(sketch));
    $(".sides", card).hidden = sketch ? sketch.kind !== "ground" || sketch.points.length < 4
      : !(selected?.metres && sidesOf(selected));
    if (sketch) {
      say($(".hint", card), this.#hint ?? HINTS[sketch.kind]);
      $("[data-do=finish]", card).textContent = { ignore: "Close area", ground: "Save" }[sketch.kind] ?? "Close zone";
      $(".hint", card).classList.toggle("problem", Boolean(this.#hint));
      Object.assign($("[data-do=finish]", card), { hidden: sketch.kind === "lines", disabled: !this.#isComplete });
    } else if (selected) {
      const { problem } = this.name.value === this.shownName ? {} : shapes.checkName(selected, this.name.value);
      this.name.setCustomValidity(problem ?? "");
      say($(".editing .problem", card), problem);
      $("[data-do=flip]", card).hidden = selected.kind !== "lines";
      this.name.hidden = this.classes.hidden = selected.kind === "ground";
      $(".shared", card).hidden = !this.isShared(selected);
    }
    if (this.size) update(this.svg, this.#figures());
  }

  #figures() {
    const [box, drag, { selected, sketch }] = [this.#box, this.#drag, this];
    let grips = [];
    const outlines = shapes.of(this.source).map((shape) => {
      const dragged = drag?.points && keyOf(drag.shape) === keyOf(shape);
      const points = this.#onScreen(dragged ? { ...shape, points: drag.points } : shape, box);
      if (shape === selected) {
        grips = [...handles(takesCorners(shape) ? middles(points) : [], "half", 3.5), ...handles(points)];
        grips.push(...handles([centre(points)], "half", 5), ...(shape.metres ? sideLabels(points) : []));
      }
      return { ...shape, points, look: [shape === selected ? "selected" : "", shapes.isDraft(shape) ? "draft" : ""] };
    });
    if (sketch?.points.length) {
      const marked = sketch.kind === "ground" && sketch.points.length === 4;
      const last = marked ? sketch.points[0] : this.#pointer;
      const points = this.#onScreen({ ...sketch, points: [...sketch.points, last].filter(Boolean) }, box);
      outlines.push({ kind: sketch.kind, name: "", points, look: ["unfinished"] });
      const closable = sketch.points.length > 2 && sketch.kind !== "ground" ? points.slice(0, 1) : [];
      grips = [...handles(closable, "half", 12), ...handles(points.slice(0, sketch.points.length))];
      grips.push(...(marked ? sideLabels(points) : []));
    }
    return [...drawOutlines(outlines, box), ...grips];
  }
}
