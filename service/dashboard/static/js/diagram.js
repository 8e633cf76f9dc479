// The one-line diagram. A line's state shows in its stroke and its switch, as well as in its colour.

import { useEffect, useMemo, useState } from "preact/hooks";
import { measured, metersOf } from "./declared.js";
import { lineKey, lineName } from "./format.js";
import { arrange } from "./layout.js";
import { Panel, html, useRemembered, useSize } from "./parts.js";
import { route } from "./routing.js";

// In pixels. Below the least spacing the diagram scrolls, so that its text never shrinks.
const MARGIN = { left: 64, right: 56, top: 42, bottom: 34 };
const COLUMN = { least: 46, most: 190 };
const TRANSFORMER_COLUMN = 76;
const ROW = { least: 38, most: 110 };
const LETTER = 7;
const BAR_OVERHANG = 9;
// Past these a diagram gets the whole width, or the whole height, of the page.
const WIDE_COLUMNS = 19;
const TALL_ROWS = 8;

const clamp = (value, { least, most }) => Math.max(least, Math.min(most, value));

/** A blind feeder is drawn from the lines found so far, until it first settles. That drawing is then kept. */
function useSkeleton(id, definition, topology) {
  const [kept, keep] = useRemembered(`ybus.skeleton.${id}`, null);
  const buses = JSON.stringify(definition.buses.map((bus) => bus.id));
  const found = ["closed", "unknown"]
    .flatMap((state) => topology.lines.filter((line) => line.state === state))
    .map(({ from, to }) => ({ from, to }));
  const usable = kept?.buses === buses && kept.samples <= topology.samples;
  useEffect(() => {
    if (!definition.lines && !usable && topology.status === "settled")
      keep({ buses, samples: topology.samples, lines: found });
  });
  return definition.lines ?? (usable ? kept.lines : found);
}

export function Diagram({ id, definition, topology, lines, alarmed, counters, selected, select }) {
  const [frame, size] = useSize();
  const [whole, showWhole] = useState(false);
  const { buses } = definition;
  const skeleton = useSkeleton(id, definition, topology);
  const { places, columns, rows } = useMemo(() => arrange(buses, skeleton), [buses, skeleton.map(lineKey).join()]);

  const longest = Math.max(...buses.map((bus) => bus.id.length));
  const narrowest = lines.some((line) => line.transformer) ? TRANSFORMER_COLUMN : COLUMN.least;
  const least = clamp(LETTER * longest + 12, { least: narrowest, most: 110 });
  const dx = Math.floor(clamp((size.width - MARGIN.left - MARGIN.right) / columns, { ...COLUMN, least }));
  const dy = Math.floor(clamp((size.height - MARGIN.top - MARGIN.bottom) / (rows || 1), ROW));
  const width = columns * dx + MARGIN.left + MARGIN.right;
  const height = Math.ceil(rows * dy) + MARGIN.top + MARGIN.bottom;
  const letters = Math.floor((dx - 8) / LETTER);
  const bars = new Map();
  for (const { id: bus, kind } of buses) {
    const { column, row, first, last, parent } = places.get(bus);
    const [y, top, bottom] = [row, first, last].map((level) => MARGIN.top + level * dy);
    const extent = { top: top - BAR_OVERHANG, bottom: bottom + BAR_OVERHANG };
    bars.set(bus, {
      x: MARGIN.left + column * dx,
      y,
      ...extent,
      parent,
      der: kind === "der",
      label: LETTER * Math.min(letters, bus.length),
    });
  }
  const scale = whole ? Math.min(1, size.width / width, size.height / height) : 1;

  const focus = selected ?? [...alarmed].at(-1);
  useEffect(() => {
    const box = frame.current;
    const target = box.querySelector(".line.selected .switch") ?? box.querySelector(".line.alarmed .switch");
    if (!target) return;
    const [inner, outer] = [target.getBoundingClientRect(), box.getBoundingClientRect()];
    if (inner.left < outer.left || inner.right > outer.right || inner.top < outer.top || inner.bottom > outer.bottom)
      box.scrollBy(inner.x - outer.x - outer.width / 2, inner.y - outer.y - outer.height / 2);
  }, [focus, size.width > 0]);

  const drawn = new Set(lines.map(lineKey));
  const vanished = definition.lines
    ? []
    : skeleton.filter((line) => alarmed.has(lineKey(line)) && !drawn.has(lineKey(line)));
  const shown = [...lines, ...vanished.map((line) => ({ ...line, state: "open" }))].filter(
    (line) => bars.has(line.from) && bars.has(line.to),
  );
  const routes = useMemo(
    () => route(shown, bars, { width, height, pitch: dy }),
    [places, dx, dy, shown.map((line) => lineKey(line) + line.transformer).join()],
  );
  // Ties are drawn over the buses, with a gap in whatever they cross and a dot where they join.
  const drawLines = (wanted) =>
    shown
      .map((line) => [line, lineKey(line)])
      .filter(([, key]) => wanted(routes.get(key)))
      .map(([line, key]) => {
        const marks = `${alarmed.has(key) ? "alarmed" : ""} ${key === selected ? "selected" : ""}`;
        const onClick = () => select(key === selected ? null : key);
        return html`<${Line} key=${key} line=${line} marks=${marks} route=${routes.get(key)} onClick=${onClick} />`;
      });
  const meters = metersOf(definition);
  const drawBus = (bus) => {
    const own = meters.filter((meter) => meter.bus === bus.id);
    const silent = own.some((meter) => counters?.silent.includes(meter.id));
    const metered = { ...bus, meter: measured(own) };
    return html`<${Bus} key=${bus.id} bus=${metered} bar=${bars.get(bus.id)} letters=${letters} silent=${silent} />`;
  };
  const tools =
    (width > size.width || height > size.height) &&
    html`<button aria-pressed=${whole} onClick=${() => showWhole(!whole)}>${whole ? "Full size" : "Fit all"}</button>`;
  return html`
    <${Panel}
      name="diagram ${rows > TALL_ROWS ? "tall" : ""} ${columns > WIDE_COLUMNS ? "wide" : ""}"
      title="One-line diagram"
      tools=${tools}
    >
      <div class="canvas" ref=${frame} tabindex="0">
        <svg
          width=${Math.floor(width * scale)}
          height=${Math.floor(height * scale)}
          viewBox="0 0 ${width} ${height}"
          role="img"
          aria-label="Buses and lines. The table of lines gives the same states."
        >
          ${drawLines((way) => !way.ends)} ${buses.map(drawBus)} ${drawLines((way) => way.ends)}
        </svg>
      </div>
      <${Legend} />
    <//>
  `;
}

const Line = ({ line, marks, route, onClick }) => html`
  <g class="line ${line.state} ${marks}" data-from=${line.from} data-to=${line.to} data-id=${line.id} onClick=${onClick}>
    <title>${lineName(line)}${line.phases ? ` (${line.phases})` : ""}: ${line.state}</title>
    ${route.ends && html`<g class="gap"><path d=${route.path} pathLength="100" /></g>`}
    <path d=${route.path} />
    ${route.ends?.map(({ x, y }) => html`<circle class="joint" cx=${x} cy=${y} r="3.5" />`)}
    ${route.windings && html`<${Windings} ...${route.windings} connection=${line.connection} />`}
    <g class="switch" transform="translate(${route.x} ${route.y})">
      <circle class="halo" r="17" />
      <${Switch} state=${line.state} />
      ${marks.includes("alarmed") && html`<text class="flag" y="31">${line.state.toUpperCase()}</text>`}
    </g>
  </g>
`;

const Switch = ({ state }) =>
  state === "unknown"
    ? html`<circle class="mark" r="7.5" /><text y="4">?</text>`
    : state === "open"
      ? html`<rect class="mark" x="-6.5" y="-6.5" width="13" height="13" rx="2" />`
      : html`<rect class="mark" x="-5" y="-5" width="10" height="10" rx="2" />`;

const Windings = ({ x, y, connection }) => html`
  <g class="windings" transform="translate(${x} ${y})">
    <circle cx="-5" r="8.5" /><circle cx="5" r="8.5" /><circle class="over" cx="-5" r="8.5" />
    ${connection && html`<text y="-14">${connection}</text>`}
  </g>
`;

const METER_WORDS = { both: "metered", voltage: "voltage meter only", current: "current meter only", none: "no meter" };
const KIND_WORDS = { slack: "source", der: "DER", load: "load", junction: "junction" };

function Bus({ bus, bar, letters, silent }) {
  const { x, y } = bar;
  const [top, bottom] = [bar.top - y, bar.bottom - y];
  const name = [...bus.id];
  return html`
    <g class="bus meter-${bus.meter} ${silent ? "silent" : ""}" data-bus=${bus.id} transform="translate(${x} ${y})">
      <title>${bus.id}: ${KIND_WORDS[bus.kind]}, ${silent ? "meter silent" : METER_WORDS[bus.meter]}</title>
      ${bus.kind === "slack" && html`<path class="lead" d="M-24 0H0" /><${Source} x=${-36} />`}
      ${bus.kind === "der" && html`<path class="lead" d="M0 ${bottom - 2}l11 4" /><${Der} x=${16} y=${bottom + 4} />`}
      <${Bar} top=${top} bottom=${bottom} />
      <text class="name" y=${top - 5}
        >${name.length > letters ? `${name.slice(0, letters - 1).join("")}…` : bus.id}</text
      >
      ${silent ? html`<${Silent} />` : ["voltage", "current"].includes(bus.meter) && html`<${Partial} letter=${bus.meter === "voltage" ? "V" : "I"} />`}
    </g>
  `;
}

const Bar = ({ top, bottom }) => html`<rect class="bar" x="-2.5" y=${top} width="5" height=${bottom - top} rx="1.5" />`;
const Source = ({ x }) =>
  html`<g class="source" transform="translate(${x} 0)"><circle r="12" /><path d="M-7 0q3.5-8 7 0t7 0" /></g>`;
const Der = ({ x, y }) =>
  html`<g class="der" transform="translate(${x} ${y})"
    ><circle r="7.5" /><path d="M1.5-5l-4.5 6h3l-1.5 4 4.5-6h-3z"
  /></g>`;
const Silent = () => html`<g class="cross"><circle r="8" /><path d="M-3.5-3.5l7 7M3.5-3.5l-7 7" /></g>`;
const Partial = ({ letter }) => html`<g class="partial"><circle r="7" /><text y="3.5">${letter}</text></g>`;

function Legend() {
  const line = (state) => html`<g class="line ${state}"><path d="M-17 0H17" /><${Switch} state=${state} /></g>`;
  const bus = (classes, extra) => html`<g class="bus ${classes}"><${Bar} top=${-9} bottom=${9} />${extra}</g>`;
  const entries = [
    ["Closed", line("closed"), 36],
    ["Open", line("open"), 36],
    ["Unknown", line("unknown"), 36],
    ["Transformer", html`<g class="line closed"><${Windings} x=${0} y=${0} /></g>`, 30],
    ["Metered bus", bus("meter-both"), 10],
    ["No meter", bus("meter-none"), 10],
    ["Only V or I", bus("meter-voltage", html`<${Partial} letter="V" />`), 18],
    ["Silent meter", bus("silent", html`<${Silent} />`), 18],
    ["DER", html`<${Der} x=${0} y=${0} />`, 18],
  ];
  return html`
    <ul class="legend">
      ${entries.map(([name, symbol, width]) => html`<li><svg width=${width} height="20" viewBox="${-width / 2} -10 ${width} 20">${symbol}</svg>${name}</li>`)}
    </ul>
  `;
}
