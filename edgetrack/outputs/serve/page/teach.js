// Teaching one camera: checking the boxes on a few of its frames, fitting, and choosing the model.
import { ask, askJson, repeat } from "./api.js";
import { $, download, element, figure, say, update } from "./dom.js";

const POLL_MS = 700;
const LEAST_PX = 4;  // a shorter drag is a click
const dialog = $("#teach");
const [svg, picture, nameField] = [$("svg", dialog), $("img", dialog), $(".name", dialog)];
const percent = (share) => `${Math.round(100 * share)} %`;
const clamp = (value, low = 0, high = 1) => Math.min(Math.max(value, low), high);

// `lesson` is the server's state, but the boxes are edited here and sent after each change.
let path, lesson, number, selected, drag, shown;
let sending = Promise.resolve();
const frame = () => lesson?.frames[number];
const numbers = () => Object.keys(lesson.frames).map(Number);

export async function openTeaching(name, index) {
  [path, lesson, number, shown] = [`api/sources/@${index}/teaching`, null, null, "labels"];
  say($("h2", dialog), `Teach ${name}`);
  fail(null);
  render();
  dialog.showModal();
  try {
    lesson = await askJson(path);
    if (!numbers().length) await send({ propose: true });
    go(numbers().find((each) => !lesson.frames[each].checked) ?? numbers()[0]);
  } catch (error) {
    fail(error);
  }
}

function fail(error) {
  say($(".problem", dialog), error?.message);
}

// Requests go one after another. An answer never replaces boxes, which may be newer here.
function send(body) {
  const [to, own] = [path, lesson];
  sending = sending.then(async () => {
    const { frames, ...rest } = await askJson(to, { body, timeoutMs: 120_000 });
    Object.assign(own, rest);
    if (body?.propose) own.frames = { ...frames, ...own.frames };
    if (body) fail(null);
    render();
  }).catch(fail);
  return sending;
}

function save(changes = {}) {
  const { boxes, checked } = Object.assign(frame(), changes);
  render();
  return send({ frame: number, boxes, checked });
}

async function go(to) {
  [number, selected, drag] = [to, null, null];
  picture.hidden = true;
  render();
  if (!frame()) return;
  const blob = await ask(`${path}/${to}.jpg`).then((answer) => answer.blob(), fail);
  if (!blob || number !== to) return;
  URL.revokeObjectURL(picture.src);
  picture.src = URL.createObjectURL(blob);
}

function render() {
  $(".lesson", dialog).hidden = !lesson;
  if (!lesson) return;
  const checked = Object.values(lesson.frames).filter((each) => each.checked);
  const boxes = checked.flatMap((each) => each.boxes);
  const [fitting, { report, latest }] = [lesson.done !== null, lesson];
  update($(".frames", dialog), numbers().map((each) => element(
    "button", { "data-key": each, "aria-pressed": each === number }, `${each}${lesson.frames[each].checked ? " ✓" : ""}`)));
  update($("datalist", dialog), [...new Set(boxes.map((box) => box[4]))].map((value) => element("option", { value })));
  const enabled = {
    remove: selected !== null, clear: frame()?.boxes.length, rename: frame()?.boxes.length, drop: frame(), next: frame(),
    export: checked.length, teach: fitting || checked.length > 1, use: latest !== lesson.in_use, back: lesson.in_use,
  };
  for (const [action, on] of Object.entries(enabled)) $(`[data-do=${action}]`, dialog).disabled = !on;
  say($("[data-do=teach]", dialog), fitting ? "Stop" : "Teach");
  say($(".progress", dialog), fitting ? `Teaching: ${percent(lesson.done)}`
    : lesson.failure ?? `${checked.length} frames checked, with ${boxes.length} boxes`);

  $(".report", dialog).hidden = !report;
  for (const button of dialog.querySelectorAll("[data-show]")) {
    const [what, score] = [button.dataset.show, report?.[button.dataset.show]];
    button.setAttribute("aria-pressed", what === shown);
    if (score) say($("span", button), `precision ${percent(score.precision)}, recall ${percent(score.recall)}`);
  }
  const state = !lesson.in_use ? "" : lesson.in_use === latest ? " It is in use." : " An earlier taught model is in use.";
  const uncompared = report?.[shown] && !report[shown].boxes[number];
  const hint = uncompared ? " The models were not compared on this frame. Choose one that was done before teaching." : "";
  say($(".verdict", dialog), report && (report.problem ?? "The taught model is better on frames left out.") + state + hint);
  drawBoxes();
}

function drawBoxes() {
  const { width, height } = svg.getBoundingClientRect();
  const size = [picture.naturalWidth, picture.naturalHeight];
  const found = lesson.report?.[shown]?.boxes[number]?.map((box) => box.map((value, i) => value / size[i % 2]));
  const boxes = picture.hidden ? [] : shown === "labels" ? frame()?.boxes : found;
  svg.setAttribute("class", shown);
  update(svg, (boxes ?? []).map(([x1, y1, x2, y2, name], index) => {
    const [x, y, chosen] = [x1 * width, y1 * height, shown === "labels" && index === selected];
    const corners = chosen ? [x1, x2].flatMap((cx) => [y1, y2].map((cy) => ({ cx: cx * width, cy: cy * height, r: 4 }))) : [];
    return figure("g", { class: chosen ? "selected" : "" },
      figure("rect", { x, y, width: (x2 - x1) * width, height: (y2 - y1) * height }),
      name && figure("text", { x, y: Math.max(y - 3, 10) }, name), corners.map((place) => figure("circle", place)));
  }));
}

function at(event) {
  const { left, top, width, height } = svg.getBoundingClientRect();
  const point = [clamp((event.clientX - left) / width), clamp((event.clientY - top) / height)];
  return { point, pixelsTo: ([x, y]) => Math.hypot((x - point[0]) * width, (y - point[1]) * height) };
}

// Dragging the selected box moves it, and dragging its corner resizes it. Any other drag draws a
// new box, so that boxes can overlap. A click selects.
svg.onpointerdown = (event) => {
  if (!event.isPrimary || event.button || picture.hidden) return;
  nameField.blur();  // so that a typed name goes to the box that was selected
  const [{ point, pixelsTo }, box] = [at(event), frame().boxes[selected]];
  const reach = event.pointerType === "touch" ? 16 : 7;
  const corner = box && [[0, 1], [2, 1], [0, 3], [2, 3]].find(([x, y]) => pixelsTo([box[x], box[y]]) < reach);
  drag = { from: point, moved: false };
  if (corner) drag.anchor = [box[2 - corner[0]], box[4 - corner[1]]];
  else if (box && contains(box, point)) drag.box = [...box];
  shown = "labels";
  svg.setPointerCapture(event.pointerId);
};

const contains = ([x1, y1, x2, y2], [x, y]) => x1 <= x && x <= x2 && y1 <= y && y <= y2;
const area = ([x1, y1, x2, y2]) => (x2 - x1) * (y2 - y1);
const className = () => nameField.value.trim() || "object";

svg.onpointermove = (event) => {
  if (!drag || !event.isPrimary) return;
  const [{ point, pixelsTo }, { boxes }] = [at(event), frame()];
  if (!drag.moved && pixelsTo(drag.from) < LEAST_PX) return;
  drag.moved = true;
  if (!drag.box && !drag.anchor) [drag.anchor, selected] = [drag.from, boxes.push([0, 0, 0, 0, className()]) - 1];
  const { box, anchor, from } = drag;
  const shift = (axis) => clamp(point[axis] - from[axis], -box[axis], 1 - box[axis + 2]);
  const corners = box ? [0, 1, 2, 3].map((side) => clamp(box[side] + shift(side % 2)))
    : [Math.min, Math.max].flatMap((end) => [0, 1].map((axis) => end(anchor[axis], point[axis])));
  boxes[selected].splice(0, 4, ...corners.map((value) => Number(value.toFixed(4))));
  drawBoxes();
};

svg.onpointerup = svg.onpointercancel = (event) => {
  if (!drag || !event.isPrimary) return;
  const [{ moved, from }, { boxes }] = [drag, frame()];
  drag = null;
  if (moved) return area(boxes[selected]) > 0 ? save() : actions.remove();
  const [smallest] = boxes.filter((box) => contains(box, from)).sort((a, b) => area(a) - area(b));
  selected = smallest ? boxes.indexOf(smallest) : null;
  if (smallest) nameField.value = smallest[4];
  return render();
};

function setBoxes(boxes) {
  selected = null;
  save({ boxes });
}

const actions = {
  remove: () => setBoxes(frame().boxes.filter((_, index) => index !== selected)),
  clear: () => setBoxes([]),
  rename: () => setBoxes(frame().boxes.map((box) => [...box.slice(0, 4), className()])),
  next() {
    save({ checked: true });
    go(numbers().find((each) => !lesson.frames[each].checked) ?? number);
  },
  drop() {
    send({ frame: number, remove: true });
    delete lesson.frames[number];
    go(numbers().find((each) => each > number) ?? numbers().at(-1));
  },
  async more() {
    const last = Math.max(0, ...numbers());
    await send({ propose: true });
    go(numbers().find((each) => each > last) ?? number);
  },
  export: () => sending.then(() => ask(`${path}/labels.zip`)).then((answer) => answer.blob())
    .then((blob) => download("labels.zip", blob), fail),
  teach: () => send({ teach: lesson.done === null }),
  use: () => send({ use: true }),
  back: () => send({ use: false }),
};

$(".lesson", dialog).onclick = ({ target }) => {
  const { do: action, show, key } = target.closest("button")?.dataset ?? {};
  if (key) go(Number(key));
  if (action) actions[action]();
  if (show) shown = show;
  if (show) render();
};
nameField.onchange = () => {
  if (selected === null) return;
  frame().boxes[selected][4] = className();
  save();
};
dialog.onkeydown = (event) => {
  if (["Delete", "Backspace"].includes(event.key) && event.target !== nameField && selected !== null) actions.remove();
};
picture.onload = () => {
  picture.hidden = false;
  dialog.style.setProperty("--aspect", picture.naturalWidth / picture.naturalHeight);
  render();
};
new ResizeObserver(() => lesson && drawBoxes()).observe(svg);
repeat(async () => dialog.open && lesson && lesson.done !== null && send(), () => POLL_MS);
