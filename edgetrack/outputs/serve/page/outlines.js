// How lines and zones look over a picture, and what lies under a pointer. All in screen pixels.
import { figure } from "./dom.js";

const ARROW_PX = 24;
const LETTER_PX = 7.2;
const ROW_PX = 17;
const LONGEST_LABEL = 28;

export const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
export const centre = (points) => [0, 1].map((axis) => points.reduce((sum, p) => sum + p[axis], 0) / points.length);
const edges = (points) => points.map((point, index) => [point, points[(index + 1) % points.length]]);
export const middles = (points) => edges(points).map(centre);

export function distanceToOutline(point, points) {
  return Math.min(...edges(points).map(([a, b]) => {
    const [dx, dy] = [b[0] - a[0], b[1] - a[1]];
    const along = ((point[0] - a[0]) * dx + (point[1] - a[1]) * dy) / (dx * dx + dy * dy || 1);
    const share = Math.min(1, Math.max(0, along));
    return distance(point, [a[0] + share * dx, a[1] + share * dy]);
  }));
}

export function isInside([x, y], points) {
  const met = edges(points).filter(([a, b]) =>
    (a[1] > y) !== (b[1] > y) && x < a[0] + ((y - a[1]) * (b[0] - a[0])) / (b[1] - a[1]));
  return met.length % 2 === 1;
}

export const handles = (points, kind = "", r = 5) =>
  points.map(([cx, cy]) => figure("circle", { cx, cy, r, class: kind }));

export const sideLabels = (points) => middles(points).slice(0, 2)
  .map(([x, y], index) => figure("text", { x, y, class: "ground" }, `side ${"AB"[index]}`));

// `outlines` have `kind`, `points`, `name` and `look`, which is a list of classes.
export function drawOutlines(outlines, [width, height]) {
  const [taken, labels] = [[], []];
  const drawn = outlines.map(({ kind, points, name, look }) => {
    const open = kind === "lines" || look.includes("unfinished");
    const outline = (edge) => figure(open ? "polyline" : "polygon", { points: points.join(" "), class: edge });
    const parts = [outline("halo"), outline("edge")];
    const letters = [...name];
    const label = letters.length > LONGEST_LABEL ? `${letters.slice(0, LONGEST_LABEL).join("")}…` : name;
    const half = (label.length * LETTER_PX) / 2;
    let [x, y] = centre(points);
    if (kind === "lines" && points.length === 2) {
      const angle = Math.atan2(points[1][1] - points[0][1], points[1][0] - points[0][0]);
      const [towardsX, towardsY] = [-Math.sin(angle), Math.cos(angle)];
      const arrow = {
        d: `M0 0V${ARROW_PX}m-6 -8l6 8l6 -8`, transform: `translate(${x} ${y}) rotate(${(angle * 180) / Math.PI})`,
      };
      const tip = { x: x + (ARROW_PX + 11) * towardsX, y: y + (ARROW_PX + 11) * towardsY };
      parts.push(figure("path", { ...arrow, class: "halo" }), figure("path", arrow), figure("text", tip, "in"));
      [x, y] = [x - (half + 8) * towardsX, y - 14 * towardsY];
    }
    x = Math.min(Math.max(x, half + 2), width - half - 2);
    y = Math.min(Math.max(y, ROW_PX / 2), height - ROW_PX / 2);
    const step = y < height / 2 ? ROW_PX : -ROW_PX;
    const covers = (other) => Math.abs(other.x - x) < other.half + half && Math.abs(other.y - y) < ROW_PX;
    for (let tries = 0; tries < 4 && taken.some(covers); tries += 1) y += step;
    taken.push({ x, y, half });
    const classes = [kind, ...look].join(" ");
    labels.push(figure("text", { x, y, class: classes }, label));
    return figure("g", { class: classes }, parts);
  });
  return [...drawn, ...labels];
}
