// The tiles' totals from the history: today's for cameras, and this run's for recordings.
import { askJson, keepUp } from "./api.js";
import { filters } from "./filters.js";

const QUIET_MS = 60_000;
const ZERO = { lines: { in: 0, out: 0 }, zones: { entries: 0 } };

let rows = null;
export const hasTotals = () => rows !== null;

// A shape's figures as the run gives them, with the stored totals in place of the run's own.
export function withTotals({ source, frames, ...state }, { kind, name }) {
  const figures = state[kind][name];
  if (!rows || !ZERO[kind]) return figures;
  const own = rows.filter((row) => row.source === source && `${row.kind}s` === kind && row.name === name);
  if (!own.length && !frames) return { classes: {} };  // nothing was watched, which is not zero
  const labels = new Set(own.filter((row) => row.class && (row.in || row.out || row.entries)).map((row) => row.class));
  for (const [label, part] of Object.entries(figures.classes)) if (part.occupancy) labels.add(label);
  const of = (label, now) => ({ occupancy: now?.occupancy ?? 0, ...ZERO[kind], ...own.find((row) => row.class === label) });
  const classes = [...labels].sort().map((label) => [label, of(label, figures.classes[label])]);
  return { ...of(null, figures), classes: Object.fromEntries(classes) };
}

export function startTotals(isRecording, onChange) {
  const query = () => (isRecording() ? { this_run: 1 } : { from: new Date(filters.midnight(0)).toISOString() });
  keepUp(async () => {
    rows = filters.hasHistory ? (await askJson("api/history/totals", { query: query(), timeoutMs: QUIET_MS })).rows : null;
    onChange();
  }, QUIET_MS, () => JSON.stringify([query(), filters.stored]));
}
