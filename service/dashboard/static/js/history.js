// One element over time: its impedance with one standard deviation either side, or its position, and its states.

import { useEffect, useRef, useState } from "preact/hooks";
import { feederPath, usePolled } from "./api.js";
import { figures, moment, withDeviation, words } from "./format.js";
import { Badge, Blank, Panel, html, useSize } from "./parts.js";
import { chartBasics } from "./trend.js";

const EVERY_SECONDS = 600;
const STATES_SHOWN = 4;
const PHASE_COLOURS = ["accent", "busy", "warn"];
// The first estimates are so rough that they would flatten the rest. The scale is set by those within this of the best.
const ROUGHEST = 4;

/** What can be plotted of this history, by name. Each has `times`, and a row of values and of spreads for each phase. */
function curves({ points = [], positions = [], phases, kind }, si, now) {
  const [suffix, unit] = si ? ["_ohm", "Ω"] : ["", "pu"];
  const curve = (value, spread, unit, scale = 1) => {
    const known = points.filter((point) => point[value] != null);
    const rows = (field) => [known.at(-1)?.[field] ?? []].flat().map((_, k) => known.map((point) => scale * [point[field]].flat()[k]));
    return { times: known.map(({ t }) => t), values: rows(value), spreads: rows(spread), unit, phases };
  };
  const steps = [...positions, ...positions.slice(-1).filter(({ t }) => t < now).map((last) => ({ ...last, t: now }))];
  const found = {
    [kind === "capacitor" ? "Steps on" : "Tap"]: { times: steps.map(({ t }) => t), values: [steps.map(({ position }) => position)], unit: "" },
    R: curve(`r${suffix}`, `r_std${suffix}`, unit),
    X: curve(`x${suffix}`, `x_std${suffix}`, unit),
    "From record": curve("deviation", "deviation_std", "%", 100),
  };
  return new Map(Object.entries(found).filter(([, { times }]) => times.length));
}

function extent({ values, spreads }) {
  if (!spreads) return [Math.min(...values[0]) - 1, Math.max(...values[0]) + 1];
  const ends = values.flatMap((row, phase) => {
    const limit = ROUGHEST * Math.max(Math.min(...spreads[phase]), spreads[phase].at(-1));
    return row.flatMap((value, k) => (spreads[phase][k] <= limit ? [value - 1.5 * spreads[phase][k], value + 1.5 * spreads[phase][k]] : []));
  });
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  return high > low ? [low, high] : [low - 1, high + 1];
}

function Plot({ curve, onCursor }) {
  const [frame, size] = useSize();
  const [chart, shown] = [useRef(), useRef()];
  shown.current = curve;
  const { times, values, spreads } = curve;
  const edges = spreads ? values.flatMap((row, phase) => [1, -1].map((side) => row.map((value, k) => value + side * spreads[phase][k]))) : [];
  useEffect(() => {
    const { colour, axis, timeAxis, options } = chartBasics(frame.current);
    const colours = values.map((_, phase) => colour(PHASE_COLOURS[phase % PHASE_COLOURS.length]));
    const paths = spreads ? undefined : uPlot.paths.stepped({ align: 1 });
    const ticks = spreads ? { values: (_, ticks) => ticks.map((tick) => `${Number(tick.toPrecision(7))}`) } : { incrs: [1, 2, 5, 10, 20, 50, 100] };
    chart.current = new uPlot(
      {
        ...options,
        scales: { ...options.scales, y: { range: () => extent(shown.current) } },
        axes: [timeAxis, { ...axis, size: 72, ...ticks }],
        series: [
          {},
          ...colours.map((stroke) => ({ stroke, width: 2, points: { size: 4, fill: stroke }, ...(paths && { paths }) })),
          ...edges.map(() => ({ stroke: "transparent", points: { show: false } })),
        ],
        bands: spreads ? colours.map((stroke, k) => ({ series: [1, 2].map((edge) => values.length + 2 * k + edge), fill: `${stroke}2a` })) : [],
        hooks: { setCursor: [({ cursor }) => onCursor(cursor.idx)] },
      },
      [times, ...values, ...edges],
      frame.current,
    );
    return () => chart.current.destroy();
  }, []);
  useEffect(() => chart.current.setSize(size), [size]);
  useEffect(() => chart.current.setData([times, ...values, ...edges]), [JSON.stringify([times, values])]);
  return html`<div class="plot" ref=${frame}></div>`;
}

function reading({ times, values, spreads, unit, phases }, cursor) {
  const k = cursor != null && cursor < times.length ? cursor : times.length - 1;
  const parts = values.map((row, phase) => {
    const value = spreads ? withDeviation(row[k], spreads[phase][k]) : figures(row[k], 1);
    const letter = values.length > 1 && html`<i style=${{ color: `var(--${PHASE_COLOURS[phase]})` }}>${phases?.[phase] ?? phase + 1} </i>`;
    return html`<span>${letter}${value} ${unit}</span>`;
  });
  return html`${parts}<small>at ${moment(times[k])}</small>`;
}

function Course({ id, element, definition, topology, nudge }) {
  const path = feederPath(id, `/history/elements?element=${encodeURIComponent(element.id)}`);
  const { data, error } = usePolled(path, EVERY_SECONDS, { nudge, seconds: 60 });
  const [quantity, choose] = useState(null);
  const [cursor, setCursor] = useState(null);
  const history = data?.elements[0] ?? {};
  const available = curves(history, definition.units === "si", topology.t);
  const name = available.has(quantity) ? quantity : [...available.keys()][0];
  const curve = available.get(name);
  return html`
    <div class="course">
      ${[...available.keys()].map((each) => html`<button aria-pressed=${each === name} onClick=${() => choose(each)}>${each}</button>`)}
      ${curve && html`<p class="reading">${reading(curve, cursor)}</p>`}
    </div>
    ${
      curve
        ? html`<${Plot} key="${name}/${curve.values.length}" curve=${curve} onCursor=${setCursor} />`
        : html`<${Blank}>${data || error ? "The meters have not measured it on its own." : "Loading…"}<//>`
    }
    <ol class="course states">
      ${history.states?.slice(-STATES_SHOWN).map(
        ({ t, state }) =>
          html`<li><${Badge} tone=${state === "closed" ? "good" : "idle"} icon=${state}>${words(state)}<//> <small>${t === history.states[0].t ? "first seen" : "since"} ${moment(t)}</small></li>`,
      )}
    </ol>
  `;
}

/** `offered` are the keys of the elements that have most to show. */
export function History({ elements, offered, selected, select, ...rest }) {
  const [first, remember] = useState(null);
  useEffect(() => elements.has(first) || remember(offered[0]), [elements, offered[0]]);
  const element = selected && !["bus", "meter"].includes(selected.kind) ? selected : elements.get(first);
  const keys = element ? [...new Set([element.key, ...offered])].filter((key) => elements.has(key)) : [];
  const tools =
    element &&
    html`<select aria-label="Element" value=${element.key} onChange=${({ target }) => select(target.value)}>
      ${keys.map((key) => html`<option key=${key} value=${key}>${words(elements.get(key).kind)} ${elements.get(key).label}</option>`)}
    </select>`;
  return html`
    <${Panel} name="history" title="History" note="± one standard deviation" tools=${tools}>
      ${element ? html`<${Course} key=${element.key} element=${element} ...${rest} />` : html`<${Blank}>Nothing has been measured yet.<//>`}
    <//>
  `;
}
