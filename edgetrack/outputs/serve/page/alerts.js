// The dialog that lists the alert rules, and adds, changes and deletes them.
import { speed, speedUnit } from "./camera.js";
import { $, confirmed, duration, element, say, update, words } from "./dom.js";
import { filters } from "./filters.js";
import { idOf, shapes } from "./shapes.js";

const form = $("#rule");
const fields = form.elements;
// Each kind of rule: what it watches, and the setting and the unit of its number.
const KINDS = {
  stay: { shapes: "zones", amount: "longer_than_s", label: () => "Longer than (s)" },
  crowd: { shapes: "zones", amount: "more_than", label: () => "More than (objects)" },
  way: { shapes: "lines" },
  fast: { shapes: "lines", amount: "faster_than", label: () => `Faster than (${speedUnit()[0]})`, scale: () => speedUnit()[1] },
  lost: { amount: "lost_for_s", label: () => "For (s)" },
};
const same = (one, other) => one.name === other.name && one.source === other.source;
const kindOf = (rule) => (rule.zone ? ("more_than" in rule ? "crowd" : "stay") : !rule.line ? "lost" : "faster_than" in rule ? "fast" : "way");

let edited = null;

function shapeOf({ zone, line, source }) {
  const own = shapes.list.filter((shape) => shape.kind === (zone ? "zones" : "lines") && (!source || (shape.source ?? source) === source));
  return own.find((shape) => idOf(shape) === (zone ?? line)) ?? own.find((shape) => shape.name === (zone ?? line));
}

function describe(rule) {
  const place = shapeOf(rule)?.name ?? "a deleted shape";
  const way = rule.direction ? ` (${rule.direction})` : "";
  const what = {
    stay: () => `Staying in ${place} for over ${duration(rule.longer_than_s)}`,
    crowd: () => `More than ${rule.more_than} in ${place}${rule.longer_than_s ? ` for ${duration(rule.longer_than_s)}` : ""}`,
    way: () => `Crossing ${place}${way}`,
    fast: () => `Crossing ${place}${way} faster than ${speed(rule.faster_than)}`,
    lost: () => `No picture for ${duration(rule.lost_for_s)}`,
  }[kindOf(rule)]();
  return [what, rule.classes?.join(", "), rule.source ?? "every camera", rule.hours?.join(", ")].filter(Boolean).join(" · ");
}

function warning(rule) {
  const shape = shapeOf(rule);
  if (kindOf(rule) !== "lost" && !shape) return "Its shape was deleted, so it raises nothing.";
  const marked = shapes.of(rule.source ?? shape?.source).some(({ kind }) => kind === "ground");
  return kindOf(rule) === "fast" && !marked && "Speeds need ground points: use Ground on the camera.";
}

function showRules() {
  update($("#rules"), shapes.alerts.map((rule, index) => element("li", { class: "bar", "data-index": index },
    element("span", "hint", element("b", {}, rule.name), element("small", {}, describe(rule)), element("small", "warning", warning(rule))),
    shapes.editable && ["Edit", "Delete"].map((text) => element("button", text.toLowerCase(), text)))));
  say($("#rules-note"), !shapes.editable ? "With --history, alerts can be changed here." : !shapes.alerts.length && "There is no alert yet.");
  form.hidden = !shapes.editable;
}

// The fields that the chosen kind needs. A place is a source and a shape's id.
function showFields(place = fields.place.value) {
  const kind = KINDS[fields.kind.value];
  const places = kind.shapes
    ? shapes.list.filter((shape) => shape.kind === kind.shapes).flatMap((shape) =>
      (shape.source ? [shape.source] : [null, ...(filters.sources.length > 1 ? filters.sources : [])])
        .map((source) => [[source, idOf(shape)], `${shape.name} (${source ?? "every camera"})`]))
    : [[[null], "Every camera"], ...filters.sources.map((source) => [[source], source])];
  const options = places.map(([value, text]) => element("option", { value: JSON.stringify(value) }, text));
  fields.place.replaceChildren(...(options.length ? options : [element("option", { value: "" }, `Draw a ${kind.shapes.slice(0, -1)} first`)]));
  if (options.some(({ value }) => value === place)) fields.place.value = place;
  say($("#amount-label"), kind.label?.());
  fields.amount.step = kind.amount === "more_than" ? 1 : "any";
  for (const [field, shown] of [[fields.amount, kind.amount], [fields.direction, kind.shapes === "lines"], [fields.classes, kind.shapes]]) {
    field.parentElement.hidden = field.disabled = !shown;
  }
}

function edit(rule) {
  edited = rule;
  form.reset();
  say($("h3", form), rule ? `Change “${rule.name}”` : "New alert");
  say($(".outcome", form), "");
  fields.cancel.hidden = !rule;
  if (!rule) return showFields();
  const [kind, shape] = [kindOf(rule), shapeOf(rule)];
  const amount = rule[KINDS[kind].amount] * (KINDS[kind].scale?.() ?? 1);
  const values = { name: rule.name, kind, amount: Number(amount.toFixed(2)) || 0, direction: rule.direction, classes: rule.classes?.join(", "), hours: rule.hours?.join(", ") };
  for (const [name, value] of Object.entries(values)) fields[name].value = value ?? "";
  return showFields(JSON.stringify(shape && kind !== "lost" ? [rule.source ?? shape.source ?? null, idOf(shape)] : [rule.source ?? null]));
}

async function change(rewrite) {
  try {
    await shapes.changeAlerts(rewrite);
    edit(null);
  } catch (error) {
    say($(".outcome", form), error.message);
  }
  showRules();
}

function save(event) {
  event.preventDefault();
  const [kind, [source, id]] = [KINDS[fields.kind.value], JSON.parse(fields.place.value)];
  const rule = {
    name: fields.name.value.trim(), source, hours: words(fields.hours.value),
    ...(kind.shapes && { [kind.shapes.slice(0, -1)]: id, classes: words(fields.classes.value) }),
    ...(kind.shapes === "lines" && { direction: fields.direction.value || null }),
    ...(kind === KINDS.crowd && edited?.more_than !== undefined && { longer_than_s: edited.longer_than_s }),
    ...(kind.amount && { [kind.amount]: fields.amount.valueAsNumber / (kind.scale?.() ?? 1) }),
  };
  const before = edited;
  change((rules) => [...rules.filter((other) => !before || !same(other, before)), rule]);
}

export function startAlerts() {
  shapes.addEventListener("change", showRules);
  $("#open-alerts").onclick = () => {
    edit(null);
    $("#alerts").showModal();
  };
  fields.kind.onchange = () => showFields();
  fields.cancel.onclick = () => edit(null);
  form.onsubmit = save;
  $("#rules").onclick = async ({ target }) => {
    const rule = shapes.alerts[target.closest("li")?.dataset.index];
    if (target.matches(".edit")) edit(rule);
    if (target.matches(".delete") && await confirmed(`Delete the alert “${rule.name}”?`, "Delete")) {
      await change((rules) => rules.filter((other) => !same(other, rule)));
    }
  };
}
