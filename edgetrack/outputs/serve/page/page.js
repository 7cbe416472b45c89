// The live page: asks for the run's state twice a second, and hands it to the parts.
import { startAlerts } from "./alerts.js";
import { ask, askJson, hasToken, repeat, setToken } from "./api.js";
import { Camera, setStatus } from "./camera.js";
import { startChart } from "./chart.js";
import { $, duration, element, moment, say, toast, update } from "./dom.js";
import { startEvents } from "./events.js";
import { filters } from "./filters.js";
import { showMap } from "./map.js";
import { startSettings } from "./settings.js";
import { known, refreshCameras, startSetup } from "./setup.js";
import { shapes } from "./shapes.js";
import { openTeaching } from "./teach.js";
import { startTotals } from "./totals.js";

const POLL_MS = 500;
const SILENT_MS = 4000;

let cameras = [];
let run = null;
let answeredAt = null;
let askedFor = null;  // the state of the run for which its cameras' classes were last asked

async function refresh() {
  const late = setTimeout(showSilence, SILENT_MS);
  try {
    const answer = await askJson("api/page");
    const names = answer.sources.map((state) => state.source);
    await shapes.follow(answer.run, names);
    const setup = JSON.stringify([answer.run.id, answer.sources.map((state) => [state.source, state.frames > 0])]);
    if (setup !== askedFor) await refreshCameras();
    askedFor = setup;
    show(answer, names);
  } catch (error) {
    if (error.status === 401) askForToken();
    else showSilence();
    throw error;
  } finally {
    clearTimeout(late);
  }
}

function show({ sources, uptime_s: uptime, run: now }, names) {
  const first = !run;
  run = { ...now, startedMs: now.id === run?.id ? run.startedMs : 1000 * (now.now_s - uptime) };
  answeredAt = Date.now();
  $("#login").hidden = true;
  $("main").hidden = $("#tools").hidden = false;
  document.body.classList.remove("silent");
  document.body.classList.toggle("no-history", !run.history);
  if (JSON.stringify(names) !== JSON.stringify(cameras.map((camera) => camera.name))) {
    cameras = names.map((name) => cameras.find((camera) => camera.name === name) ?? new Camera(name));
    $("#cameras").replaceChildren(...cameras.map(({ card }) => card));
    cameras.forEach(({ card, name }, index) => { $(".teach", card).onclick = () => openTeaching(name, index); });
  }
  sources.forEach((state, index) => {
    cameras[index].editor.knownClasses = known.cameras.find(({ name }) => name === state.source)?.known_classes;
    cameras[index].show(state, run, index);
  });
  $("#welcome").hidden = sources.length > 0;
  $("#first-camera").disabled = !run.can_add_cameras;
  say($("#first-camera"), run.can_add_cameras ? "Add a camera" : "Loading the model…");
  $("#open-setup").hidden = !run.history;
  showWarnings(run.warnings);
  showMap(sources.some((state) => state.site));
  filters.follow(run, sources);
  if (first) {
    filters.start(run);
    startChart();
    startEvents();
    startTotals(() => run.can_hold, () => cameras.forEach((camera) => camera.render()));
  }

  const up = sources.filter((state) => state.status === "up").length;
  const overloaded = up === sources.length && sources.some((state) => state.load && state.load !== "ok");
  if (run.ended || run.held) setStatus($("#health"), run.ended ? "finished" : "held", "held");
  else if (!sources.length) setStatus($("#health"), "no camera", "");
  else if (overloaded) setStatus($("#health"), "overloaded", "");
  else setStatus($("#health"), `${up} of ${sources.length} up`, up === sources.length ? "up" : up ? "" : "down");
  say($("#overview"), `running for ${duration(Math.round(uptime))}`);
  say($("#hold"), run.can_hold && (run.ended ? "Finish" : run.held ? "Play" : "Hold"));
  showChanges();
}

function showWarnings(warnings) {
  const latest = warnings.at(-1);
  $("#warnings").hidden = !latest;
  say($("#warnings summary"), latest && `${warnings.length} warning${warnings.length > 1 ? "s" : ""}, last at ${moment(1000 * latest.at_s)}: ${latest.text}`);
  update($("#warnings ol"), [...warnings].reverse().map(({ at_s: at, text }) => element("li", {}, `${moment(1000 * at, true)} ${text}`)));
}

// Nothing that the page shows is known to hold any more.
function showSilence() {
  document.body.classList.add("silent");
  setStatus($("#health"), "not connected", "down");
  say($("#overview"), "");
  say($("#hold"), "");
  const since = answeredAt ? ` What you see is from ${moment(answeredAt, true)}.` : "";
  const silence = run?.ended ? "The run has ended." : "edgetrack does not answer.";
  say($("#banner"), `${silence}${since} The page keeps trying.`);
  for (const camera of cameras) camera.showSilence(silence);
}

function askForToken() {
  say($("#login .problem"), hasToken() && "That token is wrong.");
  $("#token").setAttribute("aria-invalid", hasToken());
  setStatus($("#health"), "locked", "");
  for (const id of ["#overview", "#saved", "#banner"]) say($(id), "");
  $("#login").hidden = false;
  $("main").hidden = $("#tools").hidden = true;
}

const sketching = () => cameras.map(({ editor }) => editor).find((editor) => editor.sketch?.points.length);

function showChanges() {
  $("#undo").disabled = !shapes.canUndo && !sketching();
  $("#redo").disabled = !shapes.canRedo;
  const [text, kind] = !shapes.editable ? [shapes.unsaved ? "Drafts do not count yet" : "Read-only", ""]
    : !shapes.unsaved ? [shapes.canUndo || shapes.canRedo ? "Saved" : "", ""]
    : shapes.problem ? ["Not saved", "problem"] : ["Saving…", ""];
  say($("#saved"), text);
  $("#saved").className = kind;
  if (document.body.classList.contains("silent")) return;
  say($("#banner"), [
    run?.history_problem && `The history cannot be written: ${run.history_problem}. New events wait, and are not shown.`,
    shapes.unsaved && shapes.problem && `Your changes are kept in this browser, but not saved: ${shapes.problem}`,
  ].filter(Boolean).join(" "));
}

function undo() {
  if (sketching()) sketching().undoCorner();
  else shapes.undo();
}

function onKey(event) {
  if (event.target.matches("input, select, textarea") || $("dialog[open]")) return;
  const key = (event.ctrlKey || event.metaKey ? `ctrl ${event.shiftKey ? "shift " : ""}` : "") + event.key.toLowerCase();
  const editor = cameras.map((camera) => camera.editor).find((one) => one.sketch || one.selected);
  const remove = editor?.selected && (() => editor.remove());
  const action = {
    "ctrl z": undo,
    "ctrl shift z": () => shapes.redo(),
    "ctrl y": () => shapes.redo(),
    escape: editor && (() => editor.begin(null)),
    enter: sketching() && (() => sketching().finish()),
    delete: remove,
    backspace: sketching() ? undo : remove,
  }[key];
  if (!action) return;
  event.preventDefault();
  action();
}

// A token after # never leaves the browser, and is taken out of the address bar at once.
function takeToken() {
  if (!location.hash.startsWith("#token=")) return;
  // A token is ASCII, and may have a % of its own.
  setToken(location.hash.slice("#token=".length).replace(/%[2-7][\da-f]/gi, decodeURIComponent));
  history.replaceState(null, "", location.pathname);
}

takeToken();
// A recording stays on its last frame while a page asks, so a hidden one goes on asking.
const wake = repeat(refresh, () => POLL_MS, { whileHidden: () => run?.can_hold });
addEventListener("hashchange", () => {
  takeToken();
  wake();
});
$("#login").onsubmit = (event) => {
  event.preventDefault();
  setToken($("#token").value);
  wake();
};
$("#hold").onclick = () =>
  ask("api/hold", { body: { held: !run.held && !run.ended } }).then(wake, (error) => toast(error.message));
$("#undo").onclick = undo;
$("#redo").onclick = () => shapes.redo();
$("#cameras").addEventListener("editing", ({ target }) => {
  for (const { card, editor } of cameras) if (card !== target && !editor.sketch?.points.length) editor.begin(null);
});
$("#cameras").addEventListener("pointerup", showChanges);
for (const dialog of document.querySelectorAll("dialog")) {
  // Text that is selected by dragging out of the dialog must not close it.
  let pressed = null;
  dialog.addEventListener("pointerdown", ({ target }) => { pressed = target; });
  dialog.addEventListener("click", ({ target }) => {
    if ((target === dialog && pressed === dialog) || target.matches(".close")) dialog.close();
  });
}
shapes.addEventListener("change", () => {
  for (const camera of cameras) camera.render();
  showChanges();
});
document.addEventListener("keydown", onKey);
addEventListener("pagehide", () => cameras.forEach(({ editor }) => editor.rename()));
startSettings();
startSetup();
startAlerts();
