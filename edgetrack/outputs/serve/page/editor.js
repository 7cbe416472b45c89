// Drawing lines and zones, and writing them out as settings. Nothing is sent to the server.
const NEAR_PX = 10;  // on the screen
const MOST_CORNERS = 200;  // the limits of the settings: see settings/live.py
const MOST_SHAPES = 200;
const HINTS = {
  lines: "Click both ends, or drag. The arrow shows what counts as in.",
  zones: "Click each corner, then the first one again. Esc cancels.",
};

export function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), className ? { className } : {});
  made.append(...children);
  return made;
}

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

// Why the settings would refuse a zone with these corners, if they would.
function flaw(corners) {
  const turn = (a, b, c) => Math.sign((b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0]));
  const edges = corners.map((corner, index) => [corner, corners[(index + 1) % corners.length]]);
  const cuts = ([a, b], [c, d]) => turn(a, b, c) * turn(a, b, d) < 0;
  if (edges.some((one) => edges.some((other) => cuts(one, other) && cuts(other, one)))) {
    return "That outline crosses itself. Click the corners in order around the zone.";
  }
  const flat = corners.every((corner) => !turn(corners[0], corners[1], corner));
  return flat ? "Those corners lie on one line. Draw the zone again." : null;
}

// JSON is YAML, once the characters that YAML does not print are escaped.
function flow(value) {
  if (Array.isArray(value)) return `[${value.map(flow).join(", ")}]`;
  const escaped = (letter) => `\\u${letter.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value).replace(/[\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff]/g, escaped);
}

function toYaml(counting) {
  const rows = ["counting:"];
  for (const [key, value] of Object.entries(counting)) {
    if (!Array.isArray(value)) rows.push(`  ${key}: ${flow(value)}`);
    else if (value.length) {
      rows.push(`  ${key}:`);
      for (const { name, ...rest } of value) {
        Object.entries(name === undefined ? rest : { name, ...rest }).forEach(([field, text], i) =>
          rows.push(`    ${i ? " " : "-"} ${field}: ${flow(text)}`));
      }
    }
  }
  return rows.length > 1 ? `${rows.join("\n")}\n` : "counting: {}\n";
}

// What has been drawn, on all the cameras. The text also holds the settings in force.
export class Drafts extends EventTarget {
  constructor(list, text, copy) {
    super();
    Object.assign(this, { list, text, running: {}, drawn: [] });
    copy.addEventListener("click", async () => {
      text.select();
      // The clipboard API is missing on plain HTTP, except on localhost.
      const copied = await Promise.resolve(text.value)
        .then((value) => navigator.clipboard.writeText(value))
        .then(() => true, () => document.execCommand("copy"));
      copy.textContent = copied ? "Copied" : "Press Ctrl-C";
      setTimeout(() => { copy.textContent = "Copy settings"; }, 1500);
    });
  }

  setRunning(counting) {
    this.running = counting;
    const inForce = ({ kind, entry }) => counting[kind]?.some(
      (other) => other.name === entry.name && other.source === entry.source);
    this.drawn.filter(inForce).forEach((draft) => this.remove(draft));
    this.changed();
  }

  all(kind) {
    const drawn = this.drawn.filter((draft) => draft.kind === kind);
    return [...(this.running[kind] ?? []), ...drawn.map((draft) => draft.entry)];
  }

  add(kind, source, size, points) {
    const taken = (name, but) => this.all(kind).some((other) =>
      other !== but && other.name === name && (other.source ?? source) === source);
    let number = 1;
    while (taken(`${kind.slice(0, -1)} ${number}`)) number += 1;
    const entry = { name: `${kind.slice(0, -1)} ${number}`, source, size, points };
    const name = Object.assign(element("input"), { value: entry.name, maxLength: 100 });
    name.ariaLabel = "Name";
    name.addEventListener("input", () => {
      const wanted = name.value.trim();
      const usable = wanted && !taken(wanted, entry);
      name.setCustomValidity(usable ? "" : "Give it a name of its own.");
      if (usable) entry.name = wanted;
      this.changed();
    });
    const button = (text, onclick) => Object.assign(element("button", "", text), { onclick });
    const flip = button("Flip", () => { points.reverse(); this.changed(); });
    const draft = { kind, entry, row: element("li", "", name, ...(kind === "lines" ? [flip] : [])) };
    draft.row.append(button("Delete", () => this.remove(draft)));
    this.list.append(draft.row);
    this.drawn.push(draft);
    this.changed();
  }

  remove(draft) {
    draft.row.remove();
    this.drawn = this.drawn.filter((other) => other !== draft);
    this.changed();
  }

  changed() {
    this.text.value = toYaml({ ...this.running, lines: this.all("lines"), zones: this.all("zones") });
    this.dispatchEvent(new Event("change"));
  }
}

// The drawing layer over one camera's picture, in the frame's own pixels.
export class Sketch {
  constructor(card, source, drafts) {
    Object.assign(this, { source, drafts, points: [], svg: card.querySelector("svg") });
    this.hint = card.querySelector(".hint");
    this.buttons = card.querySelectorAll("[data-draw]");
    for (const button of this.buttons) {
      const kind = button.dataset.draw;
      button.addEventListener("click", () => this.begin(this.kind === kind ? null : kind));
    }
    this.svg.addEventListener("pointerdown", (event) => this.press(event));
    this.svg.addEventListener("pointerup", (event) => this.kind === "lines" && this.press(event));
    this.svg.addEventListener("pointermove", (event) => this.kind && this.render(this.at(event)));
    this.svg.addEventListener("dblclick", () => this.finish());
    document.addEventListener("keydown", (event) => {
      if (event.key === "Escape") this.begin(null);
      if (event.key === "Enter" && this.points.length) {
        event.preventDefault();
        this.finish();
      }
    });
    drafts.addEventListener("change", () => this.render());
  }

  resize(size, pictureAspect) {
    // The picture may have a LiDAR panel beside or below the frame, and the layer covers the frame.
    const share = size[0] / size[1] / pictureAspect;
    this.svg.style.width = `${100 * Math.min(1, share)}%`;
    this.svg.style.height = `${100 * Math.min(1, 1 / share)}%`;
    if (String(size) === String(this.size)) return;
    this.size = size;
    this.svg.setAttribute("viewBox", `0 0 ${size.join(" ")}`);
    for (const button of this.buttons) button.disabled = false;
    this.begin(null);
  }

  begin(kind, hint = HINTS[kind]) {
    if (kind && this.drafts.all(kind).length >= MOST_SHAPES) {
      return this.begin(null, `The settings take at most ${MOST_SHAPES} ${kind}.`);
    }
    Object.assign(this, { kind, points: [] });
    for (const button of this.buttons) button.ariaPressed = String(button.dataset.draw === kind);
    this.svg.classList.toggle("drawing", Boolean(kind));
    Object.assign(this.hint, { textContent: hint ?? "", hidden: !hint });
    this.render();
  }

  // A point close to the border lands on it, so that nothing can pass around a line's end.
  at(event) {
    const box = this.svg.getBoundingClientRect();
    const place = (offset, extent, pixels) => offset < NEAR_PX ? 0
      : offset > extent - NEAR_PX ? pixels : Math.round((offset * pixels) / extent);
    return [
      place(event.clientX - box.left, box.width, this.size[0]),
      place(event.clientY - box.top, box.height, this.size[1]),
    ];
  }

  get scale() {
    return this.size[0] / (this.svg.getBoundingClientRect().width || this.size[0]);
  }

  press(event) {
    if (!this.kind || event.button) return;
    if (event.type === "pointerdown") this.svg.setPointerCapture(event.pointerId);
    const point = this.at(event);
    const near = (other) =>
      other && Math.hypot(other[0] - point[0], other[1] - point[1]) < NEAR_PX * this.scale;
    if (near(this.points[0])) return this.finish();
    if (!near(this.points.at(-1))) this.points.push(point);
    const full = this.points.length === (this.kind === "lines" ? 2 : MOST_CORNERS);
    return full ? this.finish() : this.render();
  }

  finish() {
    const { kind, points } = this;
    if (points.length < (kind === "lines" ? 2 : 3)) return;
    const problem = kind === "zones" && flaw(points);
    if (problem) return this.begin(kind, problem);
    this.begin(null);
    this.drafts.add(kind, this.source, this.size, points);
  }

  render(pointer) {
    if (!this.size) return;
    const mine = this.drafts.drawn.filter(({ entry }) => entry.source === this.source);
    const parts = mine.flatMap(({ kind, entry: { name, size, points } }) => this.outline(
      kind, points.map((point) => point.map((v, axis) => (v * this.size[axis]) / size[axis])), name));
    if (this.points.length) {
      parts.push(...this.outline(this.kind, pointer ? [...this.points, pointer] : this.points, ""));
    }
    this.svg.replaceChildren(...parts);
  }

  outline(kind, points, name) {
    const { scale } = this;
    const parts = [shape(kind === "zones" ? "polygon" : "polyline", { points: points.join(" ") })];
    const [x, y] = [0, 1].map((axis) => points.reduce((sum, p) => sum + p[axis], 0) / points.length);
    let label = [x, y];
    if (kind === "lines" && points.length === 2) {
      const angle = Math.atan2(points[1][1] - points[0][1], points[1][0] - points[0][0]);
      const transform = `translate(${x} ${y}) rotate(${(angle * 180) / Math.PI}) scale(${scale})`;
      parts.push(shape("path", { d: "M0 0V26M-6 17L0 26L6 17", transform }));
      label = [x + 18 * scale * Math.sin(angle), y - 18 * scale * Math.cos(angle)];
    }
    return [
      ...parts,
      ...points.map(([cx, cy]) => shape("circle", { cx, cy, r: 4 * scale })),
      shape("text", { x: label[0], y: label[1], "font-size": 14 * scale }, name),
    ];
  }
}
