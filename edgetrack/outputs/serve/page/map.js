// The site from above: what each camera covers, and everyone in view with their latest steps.
import { askJson, repeat } from "./api.js";
import { $, duration, element, figure, update } from "./dom.js";

const POLL_MS = 200;
const SIDE = 400;

function draw({ square_m: [left, bottom, side], cameras, objects }) {
  const at = ([x, y]) => [SIDE * (x - left) / side, SIDE * (1 - (y - bottom) / side)];
  const points = (places) => places.map(at).join(" ");
  const step = [1, 2, 5, 10, 20, 50, 100, 200, 500].find((one) => one >= side / 14) ?? side;
  const grid = Array.from({ length: Math.ceil(side / step) + 1 }, (_, k) => {
    const [x, y] = at([left, bottom].map((start) => (Math.floor(start / step) + k) * step));
    return `M${x} 0V${SIDE}M0 ${y}H${SIDE}`;
  });
  return [
    figure("path", { class: "grid", d: grid.join("") }),
    ...cameras.map(({ source, outline, left_out: out }) =>
      figure("polygon", { class: out ? "out" : "", points: points(outline) }, figure("title", {}, source))),
    ...objects.map(({ id, colour, path }) => {
      const [cx, cy] = at(path.at(-1)).map((value) => Math.min(Math.max(value, 6), SIDE - 6));
      return figure("g", { "data-key": id, color: colour },
        figure("polyline", { points: points(path) }),
        figure("circle", { cx, cy, r: 5 }),
        figure("text", { x: Math.min(cx + 8, SIDE - 22), y: Math.max(cy - 5, 14) }, String(id)));
    }),
    figure("text", { "data-key": "scale", class: "scale", x: 6, y: SIDE - 6 }, `grid ${step} m`),
  ];
}

async function refresh() {
  const site = await askJson("api/site");
  const tile = (label, value) => element("div", "tile", label, element("span", "numbers", element("b", {}, value)));
  const out = site.cameras.filter((camera) => camera.left_out).map((camera) => camera.source);
  update($("#site .counts"), [
    tile("Here now", site.present),
    tile("Visitors", site.visitors),
    tile("Visits", site.visits),
    tile("Mean visit", site.mean_visit_s === null ? "–" : duration(site.mean_visit_s)),
    out.length && element("p", "problem", `Left out, as it disagrees with the others: ${out.join(", ")}`),
    !site.square_m && element("p", {}, "No camera is placed on the ground, so there is no map."),
  ].filter(Boolean));
  $("#site svg").toggleAttribute("hidden", !site.square_m);
  if (site.square_m) update($("#site svg"), draw(site));
}

export function showMap(wanted) {
  const begins = wanted && $("#site").hidden;
  $("#site").hidden = !wanted;
  if (begins) repeat(refresh, () => POLL_MS, { wanted: () => !$("#site").hidden });
}
