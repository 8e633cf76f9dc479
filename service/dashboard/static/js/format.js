// Numbers, times and names as an operator reads them.

export const NOTHING = "–";

export const count = (value) => value?.toLocaleString("en-US") ?? NOTHING;

export const plural = (number, one, many = `${one}s`) => `${count(number)} ${number === 1 ? one : many}`;

export function figures(value, digits = 3) {
  if (value == null) return NOTHING;
  const size = Math.abs(value);
  const plain = size === 0 || (size >= 1e-5 && size < 1e6);
  const text = !plain
    ? value.toExponential(digits - 1)
    : size >= 10 ** (digits - 1)
      ? value.toFixed(0)
      : value.toPrecision(digits);
  return text.replace(/^-/, "−");
}

export const percent = (share, digits = 2) =>
  share == null ? NOTHING : share >= 10 ? "> 1000 %" : `${figures(100 * share, digits)} %`;

/** Both are rounded where the deviation has its second digit. */
export function withDeviation(value, deviation) {
  if (!deviation) return figures(value);
  const decimals = Math.max(0, Math.min(9, 1 - Math.floor(Math.log10(deviation))));
  return `${(Number(value.toFixed(decimals)) + 0).toFixed(decimals).replace(/^-/, "−")} ± ${deviation.toFixed(decimals)}`;
}

export const day = (t) => new Date(1000 * t).toISOString().slice(0, 10);

export const clock = (t) => new Date(1000 * t).toISOString().slice(11, 19);

export const moment = (t) => (t == null ? NOTHING : `${day(t)} ${clock(t)} UTC`);

export function duration(seconds) {
  if (seconds < 0.9995) return `${Math.round(1000 * seconds)} ms`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

export const sentence = (text) => (text ? text[0].toUpperCase() + text.slice(1).replace(/\.?$/, ".") : "");

/** A stable code, such as `line_switched`, as words. */
export const words = (code) => code[0].toUpperCase() + code.slice(1).replaceAll("_", " ");

// Isolated, so that a right-to-left name cannot reorder the words around it.
const isolated = (name) => `\u2068${name}\u2069`;

/** An id, with the name for people beside it. */
export const labelled = (id, name) => (name ? `${isolated(id)} “${isolated(name)}”` : isolated(id));

const NAMED = 8;

export const someOf = (names) =>
  names.slice(0, NAMED).map(isolated).join(", ") + (names.length > NAMED ? ` and ${count(names.length - NAMED)} more` : "");

export function lineName({ from, to, element, ownId, name }) {
  if (from === to) return labelled(element, name);
  const ends = `${isolated(from)} – ${isolated(to)}`;
  if (ownId != null && ownId !== `${from}-${to}`) return `${labelled(ownId, name)} (${ends})`;
  return name ? `${ends} “${isolated(name)}”` : ends;
}

/** With its kind in front, as in "Switch sw7 (151 – 300)". */
export const lineTitle = (line) => `${words(line.lineKind ?? "line")} ${lineName(line)}`;

export const equipmentKey = (id) => JSON.stringify(["capacitor", id]);

/**
 * The same for both directions of a line, whatever its buses are called. Only parallel lines need their ids.
 * An event about a capacitor has no two ends.
 */
export const lineKey = ({ from, to, element, parallel, ownId }) =>
  from === to ? equipmentKey(element) : JSON.stringify([...[from, to].sort(), parallel ? ownId : null]);

/** As the history names it. */
export const sectionId = ({ buses }) => `${buses[0]}..${buses.at(-1)}`;
