// The diagram as a map that pans and zooms. Thousands of lines make a few paths, so that it stays quick.

import { useEffect, useMemo, useRef, useState } from "preact/hooks";
import { busKey, metersOf } from "./declared.js";
import { equipmentKey, labelled, lineName } from "./format.js";
import { html, useSize } from "./parts.js";
import {
  Capacitor,
  Der,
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
  shortId,
  tapText,
} from "./symbols.js";

const MARGIN = 44;
const MOST_ZOOM = 4096;
// From this zoom on, the laterals of a large feeder appear by themselves.
const LATERALS_ZOOM = 3;
// Buses and transformers are drawn and named once no more than this many are in view.
const FEW_BUSES = 140;
// Symbols at one place stand side by side at this pitch. A click reaches a line from as far away.
const PITCH = 19;
const OVERVIEW_SCALE = 0.7;
const LONGEST_LABEL = 24;
const WHOLE = { x: 0.5, y: 0.5, zoom: 1 };

/** The buses on the way from the slack to any of `targets`. */
function upstream(targets, places) {
  const reached = new Set();
  for (let bus of targets) for (; bus != null && !reached.has(bus); bus = places.get(bus).parent) reached.add(bus);
  return reached;
}

function distanceTo(point, a, b) {
  const [dx, dy] = [b.x - a.x, b.y - a.y];
  const share = Math.max(0, Math.min(1, ((point.x - a.x) * dx + (point.y - a.y) * dy) / (dx * dx + dy * dy || 1)));
  return Math.hypot(point.x - a.x - share * dx, point.y - a.y - share * dy);
}

/** Dragging pans, and two fingers or Ctrl with the wheel zoom. The wheel alone is left to scroll the page. */
function useGestures(move, onClick) {
  const pointers = useRef(new Map());
  const travelled = useRef(0);
  const place = ({ clientX, clientY, currentTarget }) => {
    const { left, top } = currentTarget.getBoundingClientRect();
    return { x: clientX - left, y: clientY - top };
  };
  return {
    onPointerDown(event) {
      if (!pointers.current.size) travelled.current = 0;
      pointers.current.set(event.pointerId, place(event));
    },
    onPointerMove(event) {
      const [before, now] = [pointers.current.get(event.pointerId), place(event)];
      if (!before) return;
      pointers.current.set(event.pointerId, now);
      travelled.current += Math.hypot(now.x - before.x, now.y - before.y);
      const other = [...pointers.current.values()].find((each) => each !== now);
      const gap = (point) => Math.hypot(point.x - other.x, point.y - other.y) || 1;
      if (other) move({ factor: gap(now) / gap(before), about: other });
      else move({ dx: now.x - before.x, dy: now.y - before.y });
    },
    ...Object.fromEntries(
      ["onPointerUp", "onPointerCancel", "onPointerLeave"].map((name) => [name, ({ pointerId }) => pointers.current.delete(pointerId)]),
    ),
    onWheel(event) {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      move({ factor: 2 ** Math.max(-1, Math.min(1, -event.deltaY / 200)), about: place(event) });
    },
    onDblClick: (event) => move({ factor: 2, about: place(event) }),
    onClick: (event) => travelled.current < 5 && onClick(place(event), event.target.closest("[data-key]")?.dataset.key),
    onKeyDown(event) {
      const step = { ArrowLeft: { dx: 60 }, ArrowRight: { dx: -60 }, ArrowUp: { dy: 60 }, ArrowDown: { dy: -60 } }[event.key];
      if (!step) return;
      event.preventDefault();
      move(step);
    },
  };
}

export function FeederMap(props) {
  const { definition, topology, lines, arrangement, positions, large, alarmed, selected, select } = props;
  const [frame, size] = useSize();
  const [view, setView] = useState(WHOLE);
  const [everything, showEverything] = useState(false);
  const { places } = arrangement;
  const meters = useMemo(() => metersOf(definition).filter((meter) => meter.measures !== "none"), [definition]);
  const main = useMemo(() => {
    const operable = lines.filter(({ kind }) => kind === "switch" || kind === "regulator").flatMap(({ from, to }) => [from, to]);
    const ders = definition.buses.filter(({ kind }) => kind === "der").map(({ id }) => id);
    const deepest = [...places].reduce((a, b) => (b[1].column > a[1].column ? b : a))[0];
    return upstream([deepest, ...operable, ...ders, ...[...meters, ...(definition.capacitors ?? [])].map(({ bus }) => bus)], places);
  }, [definition, places]);

  // Positions lie within a unit square. A tree may be stretched to the panel, and coordinates may not.
  const room = [size.width, size.height].map((length) => Math.max(1, length - 2 * MARGIN));
  const fitting = Math.min(room[0] / positions.width, room[1] / positions.height);
  const [across, down] = positions.geographic ? [fitting * positions.width, fitting * positions.height] : room;
  const project = ({ x, y }) => ({
    x: size.width / 2 + (x - view.x) * across * view.zoom,
    y: size.height / 2 + (y - view.y) * down * view.zoom,
  });
  const at = (bus) => project(positions.of.get(bus));
  const inView = ({ x, y }) => x > -20 && y > -20 && x < size.width + 20 && y < size.height + 20;
  const move = ({ dx = 0, dy = 0, factor = 1, about = { x: size.width / 2, y: size.height / 2 } }) =>
    setView(({ x, y, zoom }) => {
      const next = Math.max(1, Math.min(MOST_ZOOM, zoom * factor));
      const shift = (centre, offset, pan, span) => centre + (offset / zoom - offset / next - pan / zoom) / span;
      const within = (value) => Math.max(0, Math.min(1, value));
      return {
        x: within(shift(x, about.x - size.width / 2, dx, across)),
        y: within(shift(y, about.y - size.height / 2, dy, down)),
        zoom: next,
      };
    });

  // What is found by name is brought near enough to tell from its neighbours. What is clicked stays where it is.
  const clicked = useRef();
  useEffect(() => {
    if (!selected || selected.key === clicked.current) return;
    const points = selected.buses.map((bus) => positions.of.get(bus));
    const [[left, right], [top, bottom]] = ["x", "y"].map((axis) => [Math.min, Math.max].map((end) => end(...points.map((point) => point[axis]))));
    const zoom = Math.min(Math.sqrt(places.size) / 4, 0.8 / Math.max(right - left, bottom - top));
    setView(large && zoom > 1 ? { x: (left + right) / 2, y: (top + bottom) / 2, zoom } : WHOLE);
  }, [selected?.key]);

  const laterals = !large || everything || view.zoom >= LATERALS_ZOOM;
  const strokes = useMemo(() => {
    const dead = new Set(topology.dead_buses);
    const chosen = new Set(selected?.kind === "section" ? selected.buses : []);
    return Map.groupBy(lines, ({ key, from, to, state }) => {
      if (key === selected?.key || (chosen.has(from) && chosen.has(to))) return `${state} selected`;
      if (alarmed.has(key)) return `${state} alarmed`;
      if (dead.has(from) && dead.has(to)) return "dead";
      return large && !(main.has(from) && main.has(to)) ? `${state} lateral` : state;
    });
  }, [lines, topology, [...alarmed].join(), selected?.key]);
  const visible = [...strokes].filter(([style]) => laterals || style !== "closed lateral");
  const paths = visible.map(([style, own]) => {
    let d = "";
    for (const { from, to } of own) {
      const [a, b] = [at(from), at(to)];
      const outside = Math.max(a.x, b.x) < 0 || Math.max(a.y, b.y) < 0 || Math.min(a.x, b.x) > size.width || Math.min(a.y, b.y) > size.height;
      if (!outside) d += `M${a.x.toFixed(1)} ${a.y.toFixed(1)}L${b.x.toFixed(1)} ${b.y.toFixed(1)}`;
    }
    return html`<g key=${style} class="line ${style}"><path d=${d} /></g>`;
  });

  const near = laterals ? definition.buses.filter(({ id }) => inView(at(id))) : [];
  const detailed = near.length <= FEW_BUSES ? near : [];
  const windings = detailed.length > 0 && (!large || detailed.length <= FEW_BUSES / 4);
  const scale = laterals ? 1 : OVERVIEW_SCALE;
  const marks = spread([...symbols(props, meters, at, windings)].filter(inView), scale);
  const dots = detailed.map(({ id }) => ({ ...at(id), id, text: id, style: "name", reach: 5, close: large }));
  const dead = new Set(topology.dead_buses);
  const focus = selected && selected.kind !== "section" && (marks.find(({ key }) => key === selected.key) ?? middle(selected.buses.map(at)));
  const wishes = [
    ...(focus && !focus.text ? [{ ...focus, text: selected.name ?? shortId(selected.id), reach: 18, style: "chosen" }] : []),
    ...marks
      .filter(({ text, key, quiet }) => text && (!quiet || laterals || key === selected?.key))
      .map((mark) => (mark === focus ? { ...mark, rank: -1, reach: 18, style: "chosen" } : mark))
      .map((mark) => ({ reach: 11 * scale, ...mark, y: mark.y + mark.drop }))
      .sort((a, b) => a.rank - b.rank),
    ...dots.filter(({ id }) => busKey(id) !== selected?.key),
  ].map((wish) => ({ ...wish, text: wish.text.length > LONGEST_LABEL ? `…${wish.text.slice(1 - LONGEST_LABEL)}` : wish.text }));
  const taken = marks.map(({ x, y, drop }) => around({ x, y: y + drop }, 9 * scale));

  const gestures = useGestures(move, (point, key) => {
    const reach = (line) => distanceTo(point, at(line.from), at(line.to));
    const nearest = visible.flatMap(([, own]) => own).filter((line) => reach(line) < PITCH / 2).sort((a, b) => reach(a) - reach(b))[0];
    clicked.current = key ?? nearest?.key;
    select(clicked.current);
  });
  return html`
    <div class="canvas map" ref=${frame} tabindex="0" onKeyDown=${gestures.onKeyDown}>
      <svg
        width=${size.width}
        height=${size.height}
        class=${view.zoom > 1 ? "zoomed" : ""}
        role="img"
        aria-label="Map of the feeder. The tables give the same states."
        ...${{ ...gestures, onKeyDown: null }}
      >
        ${paths}
        <path class="leader" d=${marks.map(({ x, y, home }) => `M${x} ${y}L${home.x} ${home.y}`).join("")} />
        ${dots.map(({ id, x, y }) => html`<circle class="dot ${dead.has(id) ? "dead" : ""}" data-key=${busKey(id)} data-bus=${id} cx=${x} cy=${y} r="3" />`)}
        ${marks.map(
          ({ key, id, x, y, classes, title, symbol }) =>
            html`<g class="place ${classes}" data-key=${key} data-id=${id} transform="translate(${x} ${y}) scale(${scale})">
              <title>${title}</title>
              ${alarmed.has(key) && html`<circle class="halo" r="17" />`} ${symbol}
            </g>`,
        )}
        ${focus && html`<circle class="focus" cx=${focus.x} cy=${focus.y + (focus.drop ?? 0)} r="16" />`}
        <${Labels} labels=${placeLabels(wishes, taken, size)} />
      </svg>
      <div class="controls">
        ${large && html`<button aria-pressed=${everything} onClick=${() => showEverything(!everything)}>All lines</button>`}
        <button aria-label="Zoom in" onClick=${() => move({ factor: 2 })}>+</button>
        <button aria-label="Zoom out" onClick=${() => move({ factor: 0.5 })}>−</button>
        <button onClick=${() => setView(WHOLE)}>Fit all</button>
      </div>
    </div>
    <${Legend} entries=${[...LEGEND, ...occasional(props)]} />
  `;
}

const middle = (points) => ({ x: (points[0].x + points.at(-1).x) / 2, y: (points[0].y + points.at(-1).y) / 2 });

/** Every symbol with its place and label. A lower `rank` is labelled first, and a `quiet` one only from near by. */
function* symbols(props, meters, at, windings) {
  const { definition, topology, lines, alarmed } = props;
  const dead = new Set(topology.dead_buses);
  const equipment = new Map(topology.equipment?.map((each) => [each.id, each]));
  for (const { id, kind } of definition.buses) {
    const symbol = kind === "slack" ? html`<${Source} x=${0} />` : kind === "der" && html`<${Der} x=${0} y=${0} />`;
    if (symbol) yield { ...at(id), key: busKey(id), id, classes: `kind-${kind}`, title: id, rank: 0, symbol };
  }
  for (const line of lines) {
    const { key, id, kind, state, name } = line;
    const [ringed, tap] = [alarmed.has(key), equipment.get(id)];
    if (!(ringed || tap || kind === "switch" || state === "open" || (windings && line.transformer))) continue;
    const label = name ?? (line.ownId == null ? "" : shortId(id));
    const classes = `line kind-${kind} ${state} ${ringed ? "alarmed" : dead.has(line.from) && dead.has(line.to) ? "dead" : ""}`;
    const common = { ...middle([at(line.from), at(line.to)]), key, id, classes, title: `${lineName(line)}: ${tap ? `tap ${tapText(tap)}` : state}` };
    if (state === "open" || ringed || kind === "switch") {
      const words = ringed ? { text: `${label} ${state.toUpperCase()}`.trim(), style: "flag", rank: 0, reach: 18 } : { text: label, rank: 4, quiet: true };
      yield { ...common, ...words, symbol: html`<${Switch} state=${state} />` };
    } else if (tap) yield { ...common, text: tapText(tap), style: "state", rank: 2, symbol: html`<${Regulator} />` };
    else yield { ...common, symbol: html`<${Windings} />` };
  }
  for (const bank of topology.equipment?.filter(({ kind }) => kind === "capacitor") ?? []) {
    const text = capacitorText(bank);
    const common = { ...at(bank.buses[0]), key: equipmentKey(bank.id), id: bank.id, title: `${labelled(bank.id, bank.name)}: ${text}`, hangs: true };
    yield { ...common, classes: "bank", text, style: "state", rank: 3, quiet: bank.on, symbol: html`<${Capacitor} on=${bank.on} />` };
  }
  for (const meter of meters) {
    const [{ id, name, bus }, state] = [meter, meterState([meter], props)];
    const key = definition.meters ? JSON.stringify(["meter", id]) : busKey(id);
    const text = definition.meters && (name ?? id);
    yield { ...at(bus), key, id, classes: `meter is-${state}`, title: `Meter ${id}: ${state}`, text, rank: 1, symbol: html`<${Meter} state=${state} />` };
  }
}

/**
 * Moves a symbol that would cover an earlier one to the nearest free place, as the three of a bank of regulators.
 * A leader joins it to its `home`. A capacitor's middle is a `drop` below its place.
 */
function spread(marks, scale) {
  const pitch = scale * PITCH;
  const rings = [0, 1, 2].flatMap((ring) =>
    ring ? [[1, 0], [-1, 0], [0, -1], [0, 1], [1, -1], [-1, -1], [1, 1], [-1, 1]].map(([x, y]) => [ring * pitch * x, ring * pitch * y]) : [[0, 0]],
  );
  const placed = [];
  const centre = ({ y, drop }) => y + drop;
  const clear = (mark) => placed.every((other) => Math.max(Math.abs(other.x - mark.x), Math.abs(centre(other) - centre(mark))) >= 0.8 * pitch);
  for (const given of marks.toSorted((a, b) => (a.rank ?? 9) - (b.rank ?? 9))) {
    const mark = { ...given, home: given, drop: given.hangs ? 13 * scale : 0 };
    const moved = marks.length > 4 * FEW_BUSES ? [] : rings.map(([dx, dy]) => ({ ...mark, x: mark.x + dx, y: mark.y + dy }));
    placed.push(moved.find(clear) ?? mark);
  }
  return placed;
}

const LEGEND = [
  ["Closed switch", lineSample("closed"), 36],
  ["Open", lineSample("open"), 36],
  ["Unknown", lineSample("unknown"), 36],
  ["Meter", html`<${Meter} />`, 18],
];
