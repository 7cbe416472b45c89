// The dialog that gives the lines, zones and ignored areas as a settings file.
import { $, confirmed, download } from "./dom.js";
import { byKind, shapes } from "./shapes.js";

// JSON is YAML, once the characters that YAML does not print are escaped.
function flow(value) {
  if (Array.isArray(value)) return `[${value.map(flow).join(", ")}]`;
  const escaped = (letter) => `\\u${letter.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value).replace(/[\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff]/g, escaped);
}

function entries(section, indent) {
  return Object.entries(section).flatMap(([key, value]) => {
    if (!Array.isArray(value)) return `${indent}${key}: ${flow(value)}`;
    const items = value.flatMap(({ name, ...rest }) => Object.entries(name === undefined ? rest : { name, ...rest })
      .map(([field, text], i) => `${indent}  ${i ? " " : "-"} ${field}: ${flow(text)}`));
    return items.length ? [`${indent}${key}:`, ...items] : [];
  });
}

function toYaml({ ignore, ...counting }, alerts) {
  const rows = entries(counting, "  ");
  return `${[rows.length ? "counting:" : "counting: {}", ...rows, ...entries({ ignore, alerts }, "")].join("\n")}\n`;
}

function show() {
  $("#yaml").value = toYaml({ ...shapes.counting, ...byKind(shapes.list) }, shapes.alerts);
  $("#advice").textContent = shapes.editable
    ? "What you draw is kept in the history. Where a settings file has a line or a zone of the "
      + "same name, this page wins."
    : "What you draw is a draft in this browser. To count with it, download these settings and "
      + "start again with --config counting.yaml. With --history, it would count at once.";
  $("#reset").hidden = !shapes.editable || !shapes.differFromSettings;
}

async function copy({ target: button }) {
  $("#yaml").select();
  // The clipboard API is missing on plain HTTP, except on localhost.
  const copied = await Promise.resolve($("#yaml").value)
    .then((text) => navigator.clipboard.writeText(text))
    .then(() => true, () => document.execCommand("copy"));
  button.textContent = copied ? "Copied" : "Press Ctrl-C";
  setTimeout(() => { button.textContent = "Copy"; }, 3000);
}

export function startSettings() {
  shapes.addEventListener("change", show);
  $("#open-settings").onclick = () => $("#settings").showModal();
  $("#download").onclick = () => download("counting.yaml", new Blob([$("#yaml").value]));
  $("#copy").onclick = copy;
  $("#reset").onclick = async () => {
    const question = "Go back to the settings file? What was drawn here is deleted, and what was changed is put back.";
    if (!await confirmed(question, "Go back")) return;
    shapes.backToSettings();
    $("#settings").close();
  };
}
