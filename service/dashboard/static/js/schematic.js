// The one-line diagram as a tree of bars. A line's state shows in its stroke and its switch, as well as in its colour.

import { useEffect, useMemo } from "preact/hooks";
import { busKey, measured, metersOf } from "./declared.js";
import { equipmentKey, labelled, lineKey, lineName } from "./format.js";
import { html, useSize } from "./parts.js";
import { route } from "./routing.js";
import {
  Capacitor,
  Der,
  LETTER,
  Labels,
  Legend,
  Meter,
  Regulator,
  Source,
  Switch,
  Windings,
  around,
  capacitorText,
  lineSample,
  meterState,
  occasional,
  placeLabels,
  tapText,
} from "./symbols.js";

// In pixels. Below the least spacing the diagram scrolls, so that its text never shrinks.
const MARGIN = { left: 64, right: 56, top: 42, bottom: 44 };
const COLUMN = { least: 46, most: 190 };
const TRANSFORMER_COLUMN = 76;
const ROW = { least: 38, most: 110 };
const CAPACITOR_ROW = 62;
const BAR_OVERHANG = 9;
// What a bus's name leaves free of its column, for the switches on either side.
const SWITCH_ROOM = 16;

const clamp = (value, { least, most }) => Math.max(least, Math.min(most, value));

export function Schematic(props) {
  const { definition, topology, lines, arrangement, whole, alarmed, selected, select } = props;
  const [frame, size] = useSize();
  const { buses } = definition;
  const { places, columns, rows } = arrangement;
  const capacitors = Map.groupBy(topology.equipment?.filter(({ kind }) => kind === "capacitor") ?? [], (each) => each.buses[0]);
  const taps = new Map(topology.equipment?.filter(({ kind }) => kind === "tap").map((each) => [each.id, each]));

  const longest = Math.max(...buses.map((bus) => bus.id.length));
  const narrowest = lines.some((line) => line.transformer) ? TRANSFORMER_COLUMN : COLUMN.least;
  const least = clamp(LETTER * longest + SWITCH_ROOM, { least: narrowest, most: 110 });
  const dx = Math.floor(clamp((size.width - MARGIN.left - MARGIN.right) / columns, { ...COLUMN, least }));
  const pitch = { ...ROW, least: capacitors.size ? CAPACITOR_ROW : ROW.least };
  const dy = Math.floor(clamp((size.height - MARGIN.top - MARGIN.bottom) / (rows || 1), pitch));
  const width = columns * dx + MARGIN.left + MARGIN.right;
  const height = Math.ceil(rows * dy) + MARGIN.top + MARGIN.bottom;
  const letters = Math.floor((dx - SWITCH_ROOM) / LETTER);
  const bars = new Map();
  for (const { id: bus, kind } of buses) {
    const { column, row, first, last, parent } = places.get(bus);
    const [y, top, bottom] = [row, first, last].map((level) => MARGIN.top + level * dy);
    const extent = { top: top - BAR_OVERHANG, bottom: bottom + BAR_OVERHANG };
    const label = LETTER * Math.min(letters, bus.length);
    bars.set(bus, { x: MARGIN.left + column * dx, y, ...extent, parent, der: kind === "der", label });
  }
  const scale = whole ? Math.min(1, size.width / width, size.height / height) : 1;

  const focus = selected?.key ?? [...alarmed].at(-1);
  useEffect(() => {
    const box = frame.current;
    const target = box.querySelector(".selected :is(.switch, .bar)") ?? box.querySelector(".line.alarmed .switch");
    if (!target) return;
    const [inner, outer] = [target.getBoundingClientRect(), box.getBoundingClientRect()];
    if (inner.left < outer.left || inner.right > outer.right || inner.top < outer.top || inner.bottom > outer.bottom)
      box.scrollBy(inner.x - outer.x - outer.width / 2, inner.y - outer.y - outer.height / 2);
  }, [focus, size.width > 0]);

  const shown = lines.filter((line) => bars.has(line.from) && bars.has(line.to));
  const routes = useMemo(
    () => route(shown, bars, { width, height, pitch: dy }),
    [places, dx, dy, shown.map((line) => lineKey(line) + line.transformer).join()],
  );
  const dead = new Set(topology.dead_buses);
  const alongSelected = new Set(selected?.kind === "section" ? selected.buses : []);
  // Where switches are declared, a mark on every line would hide them.
  const marksAll = !lines.some((line) => line.kind === "switch");
  // Ties are drawn over the buses, with a gap in whatever they cross and a dot where they join.
  const drawLines = (wanted) =>
    shown
      .map((line) => [line, lineKey(line)])
      .filter(([, key]) => wanted(routes.get(key)))
      .map(([line, key]) => {
        const within = (set) => set.has(line.from) && set.has(line.to);
        const marks = [alarmed.has(key) && "alarmed", within(dead) && "dead"];
        marks.push(key === selected?.key && "selected", within(alongSelected) && "along");
        const marked = line.state === "open" || (!within(dead) && (marksAll || line.kind === "switch" || line.state === "unknown"));
        const shape = { line, marked, marks: marks.filter(Boolean).join(" "), route: routes.get(key) };
        return html`<${Line} key=${key} ...${shape} onClick=${() => select(key === selected?.key ? null : key)} />`;
      });
  const meters = Map.groupBy(metersOf(definition), (meter) => meter.bus);
  const drawBus = (bus) => {
    const own = meters.get(bus.id) ?? [];
    const chosen = selected?.buses.length === 1 && selected.buses[0] === bus.id;
    const facts = { meter: measured(own), state: meterState(own, props), dead: dead.has(bus.id), chosen };
    const onClick = () => select(chosen ? null : busKey(bus.id));
    return html`<${Bus} key=${bus.id} bus=${bus} ...${facts} bar=${bars.get(bus.id)} letters=${letters} onClick=${onClick} />`;
  };
  const banks = [...capacitors].flatMap(([bus, own]) =>
    own.map((bank, place) => ({ bank, x: bars.get(bus).x - 17 * place, y: bars.get(bus).bottom, bar: bars.get(bus) })),
  );

  const taken = [
    ...[...routes.values()].flatMap((way) => [around(way, 9), ...(way.windings ? [around(way.windings, 11)] : [])]),
    ...[...bars.values()].flatMap(({ x, top, bottom, label }) => [
      [x - 4, top, x + 4, bottom],
      [x - label / 2 - 2, top - 18, x + label / 2 + 2, top],
    ]),
    ...banks.map(({ x, y }) => [x - 8, y, x + 8, y + 23]),
  ];
  const wishes = [
    ...shown.filter((line) => alarmed.has(lineKey(line))).map((line) => ({ ...routes.get(lineKey(line)), text: line.state.toUpperCase(), style: "flag", reach: 18, close: true })),
    ...shown.flatMap((line) => {
      const text = taps.has(line.id) ? tapText(taps.get(line.id)) : line.connection;
      return text ? [{ ...routes.get(lineKey(line)).windings, text, style: "state" }] : [];
    }),
    ...banks.map(({ bank, x, y }) => ({ x, y: y + 13, text: capacitorText(bank), style: "state" })),
  ];
  return html`
    <div class="canvas" ref=${frame} tabindex="0">
      <svg
        width=${Math.floor(width * scale)}
        height=${Math.floor(height * scale)}
        viewBox="0 0 ${width} ${height}"
        role="img"
        aria-label="Buses and lines. The table of lines gives the same states."
      >
        ${drawLines((way) => !way.ends)} ${buses.map(drawBus)} ${drawLines((way) => way.ends)}
        ${banks.map(
          ({ bank, x, y, bar }) =>
            html`<g data-id=${bank.id} transform="translate(${x} ${y})" onClick=${() => select(equipmentKey(bank.id))}>
              <title>${labelled(bank.id, bank.name)}: ${capacitorText(bank)}</title>
              <path class="lead" d="M0 0H${bar.x - x}" /><${Capacitor} on=${bank.on} />
            </g>`,
        )}
        <${Labels} labels=${placeLabels(wishes, taken, { width, height })} />
      </svg>
    </div>
    <${Legend} entries=${[...LEGEND, ...occasional(props)]} />
  `;
}

const Line = ({ line, marked, marks, route, onClick }) => html`
  <g class="line ${line.state} ${marks}" data-from=${line.from} data-to=${line.to} data-id=${line.id} onClick=${onClick}>
    <title>${lineName(line)}${line.phases ? ` (${line.phases})` : ""}: ${line.state}</title>
    ${route.ends && html`<g class="gap"><path d=${route.path} pathLength="100" /></g>`}
    <path d=${route.path} />
    ${route.ends?.map(({ x, y }) => html`<circle class="joint" cx=${x} cy=${y} r="3.5" />`)}
    ${
      route.windings &&
      html`<g transform="translate(${route.windings.x} ${route.windings.y})">
        <${line.kind === "regulator" ? Regulator : Windings} />
      </g>`
    }
    <g class="switch" transform="translate(${route.x} ${route.y})">
      <circle class="halo" r="17" />
      ${marked && html`<${Switch} state=${line.state} />`}
    </g>
  </g>
`;

const METER_WORDS = { both: "metered", voltage: "voltage meter only", current: "current meter only", none: "no meter" };
const KIND_WORDS = { slack: "source", der: "DER", load: "load", junction: "junction" };

function Bus({ bus, meter, state, dead, chosen, bar, letters, onClick }) {
  const { x, y } = bar;
  const [top, bottom] = [bar.top - y, bar.bottom - y];
  const name = [...bus.id];
  const facts = [KIND_WORDS[bus.kind], state === "reporting" ? METER_WORDS[meter] : `meter ${state}`, dead && "no supply"];
  const partial = ["voltage", "current"].includes(meter) && html`<${Partial} letter=${meter === "voltage" ? "V" : "I"} />`;
  return html`
    <g
      class="bus meter-${meter} ${state === "silent" ? "silent" : ""} ${dead ? "dead" : ""} ${chosen ? "selected" : ""}"
      data-bus=${bus.id}
      transform="translate(${x} ${y})"
      onClick=${onClick}
    >
      <title>${bus.id}: ${facts.filter(Boolean).join(", ")}</title>
      ${bus.kind === "slack" && html`<path class="lead" d="M-24 0H0" /><${Source} x=${-36} />`}
      ${bus.kind === "der" && html`<path class="lead" d="M0 ${bottom - 2}l11 4" /><${Der} x=${16} y=${bottom + 4} />`}
      <${Bar} top=${top} bottom=${bottom} />
      <text class="name" y=${top - 5}>${name.length > letters ? `${name.slice(0, letters - 1).join("")}…` : bus.id}</text>
      ${state === "reporting" ? partial : html`<${Meter} state=${state} />`}
    </g>
  `;
}

const Bar = ({ top, bottom }) => html`<rect class="bar" x="-2.5" y=${top} width="5" height=${bottom - top} rx="1.5" />`;
const Partial = ({ letter }) => html`<g class="partial"><circle r="7" /><text y="3.5">${letter}</text></g>`;

const busSample = (classes, extra) => html`<g class="bus ${classes}"><${Bar} top=${-9} bottom=${9} />${extra}</g>`;
const LEGEND = [
  ["Closed", lineSample("closed"), 36],
  ["Open", lineSample("open"), 36],
  ["Unknown", lineSample("unknown"), 36],
  ["Transformer", html`<g class="line closed"><${Windings} /></g>`, 30],
  ["Metered bus", busSample("meter-both"), 10],
  ["No meter", busSample("meter-none"), 10],
  ["Only V or I", busSample("meter-voltage", html`<${Partial} letter="V" />`), 18],
  ["DER", html`<${Der} x=${0} y=${0} />`, 18],
];
