// Building the page. Names come from users and models, so they are only ever set as text.
const TOAST_MS = 6000;

export const $ = (selector, within = document) => within.querySelector(selector);

function filled(made, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children.flat().filter((child) => child || child === 0));
  return made;
}

// `attributes` may be just the class.
export function element(tag, attributes, ...children) {
  const named = typeof attributes === "string" ? { class: attributes } : attributes;
  return filled(document.createElement(tag), named, children);
}

export function figure(tag, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

// Gives `parent` these children, but keeps the nodes that it can, so that no click or focus is
// lost to an update. Nodes with a `data-key` are kept only for that key.
export function update(parent, children) {
  const key = (node) => node.getAttribute?.("data-key") ?? null;
  const keyed = new Map([...parent.childNodes].map((node) => [key(node), node]));
  children.forEach((wanted, index) => {
    const there = parent.childNodes[index] ?? null;
    const old = key(wanted) === null ? there : keyed.get(key(wanted));
    if (old?.nodeName !== wanted.nodeName || key(old) !== key(wanted)) {
      parent.insertBefore(wanted, there);
      return;
    }
    if (old !== there) parent.insertBefore(old, there);
    if (!old.isEqualNode(wanted)) copyInto(old, wanted);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

function copyInto(old, wanted) {
  if (!old.attributes) {
    old.data = wanted.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (!wanted.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of wanted.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  update(old, [...wanted.childNodes]);
}

// Text that hides its element when there is none.
export function say(place, text) {
  if (place.textContent !== (text || "")) place.textContent = text || "";
  place.hidden = !text;
}

let toastTimer;
export function toast(text) {
  say($("#toast"), text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => say($("#toast"), ""), TOAST_MS);
}

// Asks before something is lost. `action` is the text of the button that agrees.
export function confirmed(question, action) {
  const dialog = $("#confirm");
  say($("p", dialog), question);
  say($(".agree", dialog), action);
  dialog.returnValue = "";
  $(".agree", dialog).onclick = () => dialog.close("yes");
  dialog.showModal();
  return new Promise((resolve) => { dialog.onclose = () => resolve(dialog.returnValue === "yes"); });
}

export const words = (text) => text.split(",").map((word) => word.trim()).filter(Boolean);

export function download(name, blob) {
  const href = URL.createObjectURL(blob);
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// A browser may forbid its storage or have it full. The page then works from memory.
export function recall(storage, key, otherwise) {
  try {
    return JSON.parse(window[storage].getItem(`edgetrack ${key}`)) ?? otherwise;
  } catch {
    return otherwise;
  }
}

export function keep(storage, key, value) {
  try {
    window[storage].setItem(`edgetrack ${key}`, JSON.stringify(value));
  } catch { /* see recall */ }
}

const CLOCK = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
export const timeOfDay = (ms, seconds = false) =>
  new Date(ms).toLocaleTimeString([], seconds ? { ...CLOCK, second: "2-digit" } : CLOCK);
export const day = (ms) => new Date(ms).toLocaleDateString([], { month: "short", day: "numeric" });

// With the day, unless that is today.
export function moment(ms, seconds = false) {
  const today = new Date(ms).toDateString() === new Date().toDateString();
  return `${today ? "" : `${day(ms)} `}${timeOfDay(ms, seconds)}`;
}

export function duration(seconds) {
  const [amount, unit] = seconds < 100 ? [seconds, "s"] : seconds < 6000 ? [seconds / 60, "min"]
    : seconds < 172_800 ? [seconds / 3600, "h"] : [seconds / 86_400, "days"];
  return `${Number(amount.toFixed(amount < 10 ? 1 : 0))}\u00a0${unit}`;
}
