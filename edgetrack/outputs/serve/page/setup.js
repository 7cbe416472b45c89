// The dialog that lists the cameras, and tests, adds, renames and removes them.
import { askJson } from "./api.js";
import { $, confirmed, element, say, toast, update, words } from "./dom.js";

const SLOW_MS = 120_000;  // a camera may not answer, and the model is compiled for its size
const form = $("#new-camera");

export let known = { cameras: [], classes: [] };

export async function refreshCameras() {
  known = await askJson("api/cameras");
  const names = new Set(known.cameras.flatMap((camera) => camera.known_classes));
  update($("#known-classes"), [...names].sort().map((value) => element("option", { value })));
}

// Shows `doing` until the server answers, and then any reason for a refusal. Null if it refused.
async function send(body, doing, status) {
  const fields = $("#setup fieldset");
  fields.disabled = true;
  say(status, doing);
  status.classList.remove("problem");
  try {
    const answer = await askJson("api/cameras", { body, timeoutMs: SLOW_MS });
    say(status, "");
    return answer;
  } catch (error) {
    say(status, error.message);
    status.classList.add("problem");
    return null;
  } finally {
    fields.disabled = false;
  }
}

function row({ name, place, classes }) {
  const made = $("#camera-row").content.firstElementChild.cloneNode(true);
  const [fields, status] = [made.elements, $(".outcome", made)];
  Object.assign(fields.name, { value: name, disabled: !place });
  Object.assign(fields.classes, { value: classes.join(", "), placeholder: known.classes.join(", ") || "all" });
  say($("small", made), place ?? "From the settings, where it is renamed or removed.");
  fields.remove.hidden = !place;
  made.onsubmit = async (event) => {
    event.preventDefault();
    const [wanted, newName] = [words(fields.classes.value), fields.name.value.trim()];
    if (String(wanted) !== String(classes) && !await send({ camera: name, classes: wanted }, "Saving…", status)) return;
    if (newName !== name && !await send({ camera: name, name: newName }, "Renaming…", status)) return;
    if (!await showCameras()) return;
    say($("#camera-rows").children[known.cameras.findIndex((camera) => camera.name === newName)].querySelector(".outcome"), "Saved.");
  };
  fields.remove.onclick = async () => {
    const question = `Remove “${name}”, with its own shapes and alerts? What it has counted stays in the history.`;
    if (await confirmed(question, "Remove") && await send({ camera: name, remove: true }, "Removing…", status)) await showCameras();
  };
  return made;
}

// False if the list cannot be fetched.
async function showCameras() {
  try {
    await refreshCameras();
  } catch (error) {
    toast(error.message);
    return false;
  }
  $("#camera-rows").replaceChildren(...known.cameras.map(row));
  form.hidden = !known.editable;
  const taken = known.cameras.map(({ name }) => name);
  let number = 1;
  while (taken.includes(`camera ${number}`)) number += 1;
  form.elements.name.placeholder = `camera ${number}`;
  return true;
}

function login() {
  const { address, username, password } = form.elements;
  return { address: address.value, username: username.value, password: password.value };
}

async function test() {
  $("#preview").hidden = form.elements.anyway.hidden = true;
  const answer = form.reportValidity() && await send({ test: true, ...login() }, "Waiting for a picture…", $(".outcome", form));
  if (!answer) return;
  Object.assign($("#preview"), { src: `data:image/jpeg;base64,${answer.jpeg}`, hidden: false });
  const blurred = answer.blurred ? " Because of --blur, all of this preview is blurred." : "";
  say($(".outcome", form), `It works: ${answer.size.join(" × ")} at ${answer.fps} FPS.${blurred}`);
}

async function add(event) {
  event.preventDefault();
  const { name, anyway } = form.elements;
  const body = { add: name.value.trim() || name.placeholder, ...login(), if_away: event.submitter === anyway };
  if (await send(body, "Adding the camera…", $(".outcome", form))) $("#setup").close();
  else anyway.hidden = !$(".outcome", form).textContent.startsWith("No picture");
}

export function startSetup() {
  const open = () => showCameras().then((isShown) => isShown && $("#setup").showModal());
  $("#open-setup").onclick = $("#first-camera").onclick = open;
  form.elements.test.onclick = test;
  form.onsubmit = add;
  $("#setup").onclose = () => {
    form.reset();  // so that no password stays in the page
    $("#preview").hidden = form.elements.anyway.hidden = true;
    say($(".outcome", form), "");
  };
}
