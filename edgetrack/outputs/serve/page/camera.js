// One camera's card: its picture, its counts, and further down its tracks and latencies.
import { ask, repeat, sleep } from "./api.js";
import { $, duration, element, moment, say, update } from "./dom.js";
import { Editor } from "./editor.js";
import { keyOf, shapes } from "./shapes.js";
import { hasTotals, withTotals } from "./totals.js";

const IDLE_MS = 200;
const MOST_REQUESTS = 4;  // a browser has six connections, and the counts need one too
const FROM_M_S = { "km/h": 3.6, mph: 3600 / 1609.344, "m/s": 1 };
const PAGE = Math.random().toString(36).slice(2);  // the name of this page's seat among the viewers
const FIGURES = { lines: [["in", "in"], ["out", "out"]], zones: [["occupancy", "now"], ["entries", "entered"]], ignore: [], ground: [] };
const waiting = [];
let requests = 0;

async function inTurn(request) {
  if (requests < MOST_REQUESTS) requests += 1;
  else await new Promise((resolve) => waiting.push(resolve));
  return request().finally(() => (waiting.length ? waiting.shift()() : (requests -= 1)));
}

export function speedUnit() {
  const unit = shapes.counting.speed_unit ?? "km/h";
  return [unit, FROM_M_S[unit]];
}

export function speed(metresASecond) {
  const [unit, factor] = speedUnit();
  return metresASecond == null ? null : `${(metresASecond * factor).toFixed(1)}\u00a0${unit}`;
}

export function setStatus(badge, text, kind) {
  say(badge, text);
  badge.className = `status ${kind}`;
}

function table(heads, rows) {
  const row = (tag, cells) => element("tr", {}, cells.map((cell) => element(tag, {}, cell ?? "–")));
  return element("table", {}, row("th", heads), rows.map((cells) => row("td", cells)));
}

function tile(shape, state, { selected, shared, watched }) {
  const counted = Object.hasOwn(state[shape.kind] ?? {}, shape.name) && !shapes.isDraft(shape);
  const figures = counted ? withTotals(state, shape) : { classes: {} };
  const shown = FIGURES[shape.kind];
  const value = (part, key) => (key === "occupancy" && !watched ? "?" : part[key]?.toLocaleString() ?? "–");
  const number = ([key, word]) => element("span", key, element("b", {}, value(figures, key)), ` ${word}`);
  const warnings = (counted && Object.hasOwn(state.warnings[shape.kind] ?? {}, shape.name) && state.warnings[shape.kind][shape.name]) || [];
  const classes = Object.entries(figures.classes);
  const notes = [
    shapes.isDraft(shape) && "A draft: it does not count yet",
    shape.kind === "ignore" && "Nothing here is tracked",
    shape.kind === "ground" && "Speeds are measured by these points",
    shared && "Shared by all cameras",
    shape.kind === "zones" && counted && !watched && "Who is inside now is unknown",
    figures.corrected && `${figures.corrected} corrected`,
    figures.unrecognised > figures.in + figures.out && "The model misses most of what crosses: teach it",
    shape.classes?.length && `only ${shape.classes.join(", ")}`,
    speed(figures.mean_speed_m_s),
    figures.mean_dwell_s != null && `mean stay ${duration(figures.mean_dwell_s)}`,
    ...(classes.length > 1 ? classes : []).map(([label, part]) =>
      [label, shown.map(([key]) => value(part, key)).join("/")].join("\u00a0")),
  ];
  return element(
    "button", { class: `tile ${shape.kind}`, "data-key": keyOf(shape), "aria-pressed": selected },
    element("span", "title", shape.name),
    element("span", "numbers", shown.map(number), figures.unrecognised > 0 && number(["unrecognised", "unrecognised"])),
    element("small", {}, notes.filter(Boolean).join(" · ")),
    warnings.map((warning) => element("small", "warning", `It ${warning}`)));
}

export class Camera {
  #shownFrame = null;
  #trouble = null;  // with the pictures alone

  constructor(name) {
    this.name = name;
    this.card = $("#camera").content.firstElementChild.cloneNode(true);
    $("h2", this.card).textContent = name;
    $("#cameras").append(this.card);
    this.editor = new Editor(this.card, name, () => this.render());
    $(".counts", this.card).onclick = ({ target }) => {
      const key = target.closest(".tile")?.dataset.key;
      if (!key || this.editor.sketch) return;
      this.editor.select(shapes.list.find((shape) => keyOf(shape) === key && key !== this.editor.selectedKey));
    };
    $(".enlarge", this.card).onclick = ({ currentTarget: button }) => {
      button.setAttribute("aria-pressed", this.card.classList.toggle("large"));
      this.card.scrollIntoView({ block: "nearest" });
    };
    $("details", this.card).ontoggle = () => this.render();
    new IntersectionObserver((seen) => { this.visible = seen.at(-1).isIntersecting; }).observe(this.card);
    repeat(() => this.#fetchPicture(), () => 0, { wanted: () => this.card.isConnected });
  }

  // One request a picture: a browser has too few connections to hold one for each camera.
  async #fetchPicture() {
    const { status, frame } = this.state ?? {};
    const current = status !== "up" && this.#shownFrame === `${this.run?.id} ${frame}`;
    if (!this.visible || !frame || current || this.silence) return sleep(IDLE_MS);
    const asked = `${this.run.id} ${frame}`;
    try {
      const blob = await inTurn(async () => (await ask(`api/sources/@${this.index}/picture.jpg`, { query: { page: PAGE } })).blob());
      this.#paint(await createImageBitmap(blob));
    } catch (error) {
      this.#trouble = error.status === 429
        ? "Too many viewers, so this picture waits for a free place. Counts and events are up to date."
        : "The picture cannot be fetched.";
      throw error;
    }
    const news = this.#trouble || !this.editor.size;
    [this.#shownFrame, this.#trouble] = [asked, null];
    return news && this.render();
  }

  #paint(picture) {
    const canvas = $("canvas", this.card);
    if (canvas.width !== picture.width || canvas.height !== picture.height) {
      Object.assign(canvas, { width: picture.width, height: picture.height });
    }
    this.card.style.setProperty("--aspect", picture.width / picture.height);
    canvas.getContext("2d").drawImage(picture, 0, 0);
    picture.close();
  }

  show(state, run, index) {
    Object.assign(this, { state, run, index, silence: null });
    this.render();
  }

  // edgetrack does not answer, so nothing on the card is known to be true any more.
  showSilence(silence) {
    this.silence = silence;
    this.render();
  }

  render() {
    const { state, card, editor, silence } = this;
    if (!state) return;
    const status = silence ? "unknown" : state.status;
    setStatus($(".status", card), status, status);
    say($(".rate", card), status === "up" ? `${state.fps.toFixed(1)} FPS`
      : ["held", "finished"].includes(status) && `frame ${state.frame}`);
    const paused = state.paused && "Counting is paused: the camera has moved. Turn it back, or redraw a shape.";
    const overload = status === "up" && {
      reduced: "The machine is overloaded, so counts may be less accurate. Use fewer cameras or smaller streams.",
      too_slow: "The machine is overloaded, and tracks too few frames to count by. Use fewer cameras or smaller streams.",
    }[state.load];
    const problem = silence ?? {
      down: `No picture: ${state.problem}.`, stalled: "No new picture.", starting: "Starting…",
    }[status] ?? this.#trouble;
    say($(".notice", card), problem || paused || overload);
    $(".notice", card).classList.toggle("banner", !problem);
    if (this.#shownFrame && state.size) this.#fitEditor();
    editor.render();

    const gap = (state.outages ? `, away for ${duration(state.gap_s)}` : "")
      + (state.pauses ? `, paused for ${duration(state.paused_s)}` : "");
    const started = moment(this.run.startedMs);
    say($(".since", card), this.run.can_hold ? "In this recording" : hasTotals() ? `Today${gap && `${gap} since ${started}`}` : `Since ${started}${gap}`);
    const watched = ["up", "held", "finished"].includes(status) && !state.paused;
    const tiles = shapes.of(this.name).map((shape) =>
      tile(shape, state, { selected: keyOf(shape) === editor.selectedKey, shared: editor.isShared(shape), watched }));
    update($(".counts", card), tiles.length ? tiles : [element("p", {}, "Draw a line or a zone to count with.")]);
    say($("summary span", card), silence ? "" : `${state.tracks.length} in view`);
    if (!$("details", card).open) return;
    update($(".tracks", card), [table(["Track", "Score", "Speed"], state.tracks.map((track) =>
      [`${track.id} ${track.class}`, track.score.toFixed(2), speed(track.speed_m_s)]))]);
    update($(".latency", card), [table(["ms", "Median", "95 %"], Object.entries(state.latency_ms).map(
      ([stage, { p50, p95 }]) => [stage.replaceAll("_", " "), p50.toFixed(1), p95.toFixed(1)]))]);
  }

  // The picture may have a LiDAR panel beside or below the frame, and the shapes lie on the frame.
  #fitEditor() {
    const [{ size, first_size: firstSize }, canvas] = [this.state, $("canvas", this.card)];
    const share = size[0] / size[1] / (canvas.width / canvas.height);
    this.editor.svg.style.width = `${100 * Math.min(1, share)}%`;
    this.editor.svg.style.height = `${100 * Math.min(1, 1 / share)}%`;
    Object.assign(this.editor, { size, firstSize });
  }
}
