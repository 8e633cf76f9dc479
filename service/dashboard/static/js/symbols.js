// The symbols that both kinds of diagram draw, each around the origin, and where their labels have room.

import { html } from "./parts.js";

export const LETTER = 7;
const LABEL_HEIGHT = 14;

export const Switch = ({ state }) =>
  state === "unknown"
    ? html`<circle class="mark" r="7.5" /><text y="4">?</text>`
    : state === "open"
      ? html`<rect class="mark" x="-6.5" y="-6.5" width="13" height="13" rx="2" />`
      : html`<rect class="mark" x="-5" y="-5" width="10" height="10" rx="2" />`;

export const Windings = () =>
  html`<g class="windings"><circle cx="-5" r="8.5" /><circle cx="5" r="8.5" /><circle class="over" cx="-5" r="8.5" /></g>`;

export const Regulator = () => html`<g class="regulator"><circle r="8" /><path d="M-9 9L10-10M10-10h-5M10-10v5" /></g>`;

/** It hangs below the origin. Its plates are filled while it is on. */
export const Capacitor = ({ on }) =>
  html`<g class="capacitor ${on ? "on" : "off"}">
    <path d="M0 0v9M0 19v4M-3 23h6" /><rect x="-7" y="9" width="14" height="3.5" /><rect x="-7" y="15.5" width="14" height="3.5" />
  </g>`;

export const Source = ({ x }) =>
  html`<g class="source" transform="translate(${x} 0)"><circle r="12" /><path d="M-7 0q3.5-8 7 0t7 0" /></g>`;

export const Der = ({ x, y }) =>
  html`<g class="der" transform="translate(${x} ${y})"><circle r="7.5" /><path d="M1.5-5l-4.5 6h3l-1.5 4 4.5-6h-3z" /></g>`;

export const Silent = () => html`<g class="cross"><circle r="8" /><path d="M-3.5-3.5l7 7M3.5-3.5l-7 7" /></g>`;

export const Faulty = () => html`<g class="faulty"><path d="M0-9L9 7H-9z" /><text y="5">!</text></g>`;

/** `state` is `reporting`, `silent` or `faulty`. */
export const Meter = ({ state }) =>
  state === "silent" ? html`<${Silent} />` : state === "faulty" ? html`<${Faulty} />` : html`<path class="pmu" d="M0-8L8 0L0 8L-8 0z" />`;

/** The worst state among these meters. */
export function meterState(meters, { counters, topology }) {
  const ids = new Set(meters.map((meter) => meter.id));
  if (counters?.silent.some((id) => ids.has(id))) return "silent";
  return topology.problems.some(({ meter }) => ids.has(meter)) ? "faulty" : "reporting";
}

export const tapText = ({ position }) => (position > 0 ? `+${position}` : `${position}`.replace("-", "−"));
export const capacitorText = ({ position, highest }) => (!position ? "off" : highest > 1 ? `${position}/${highest} on` : "on");

/** An element's id without OpenDSS's class, which its symbol already says. */
export const shortId = (id) => id.replace(/^(line|transformer|capacitor)\.(?=.)/, "");

export const around = ({ x, y }, reach) => [x - reach, y - reach, x + reach, y + reach];

/**
 * Gives each label, in their order, the first spot beside its point that covers none of the `taken` boxes and no earlier
 * label. One that finds none is left out, and one that must be `close` is offered only the four sides.
 * A box is [left, top, right, bottom].
 */
export function placeLabels(labels, taken, { width, height }) {
  const boxes = [...taken];
  return labels.flatMap((label) => {
    const { x, y, text, reach = 11, close } = label;
    const [half, far] = [(1.1 * LETTER * text.length) / 2 + 2, reach + LABEL_HEIGHT / 2];
    const spots = [[0, far], [0, -far], [reach + half, 0], [-reach - half, 0]];
    for (const down of close ? [] : [far, -far, far + LABEL_HEIGHT, -far - LABEL_HEIGHT])
      spots.push([half + 4, down], [-half - 4, down]);
    for (const [dx, dy] of spots) {
      const [left, top, right, bottom] = [x + dx - half, y + dy - LABEL_HEIGHT / 2, x + dx + half, y + dy + LABEL_HEIGHT / 2];
      if (left < 0 || top < 0 || right > width || bottom > height) continue;
      if (boxes.some(([l, t, r, b]) => left < r && right > l && top < b && bottom > t)) continue;
      boxes.push([left, top, right, bottom]);
      return [{ ...label, x: x + dx, y: y + dy + 4 }];
    }
    return [];
  });
}

export const Labels = ({ labels }) =>
  labels.map(({ x, y, text, style = "" }) => html`<text class="label ${style}" x=${x} y=${y}>${text}</text>`);

export const Legend = ({ entries }) => html`
  <ul class="legend">
    ${entries
      .filter(Boolean)
      .map(([name, symbol, width]) => html`<li><svg width=${width} height="20" viewBox="${-width / 2} -10 ${width} 20">${symbol}</svg>${name}</li>`)}
  </ul>
`;

export const lineSample = (state, mark = true) =>
  html`<g class="line ${state}"><path d="M-17 0H17" />${mark && html`<${Switch} state=${state} />`}</g>`;

/** The legend's entries for what only some feeders have. */
export const occasional = ({ topology: { equipment = [], dead_buses = [], problems } }) => [
  equipment.some(({ kind }) => kind === "tap") && ["Regulator, tap", html`<${Regulator} />`, 22],
  equipment.some(({ kind }) => kind === "capacitor") && ["Capacitor", html`<g transform="translate(0 -14)"><${Capacitor} on /></g>`, 16],
  ["Silent meter", html`<${Silent} />`, 18],
  problems.some(({ meter, code }) => meter != null && code !== "meter_silent") && ["Faulty meter", html`<${Faulty} />`, 20],
  dead_buses.length > 0 && ["No supply", lineSample("dead", false), 36],
];
