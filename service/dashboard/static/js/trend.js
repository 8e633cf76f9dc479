// The expected error over meter time, with a mark at each change of the network.

import { useEffect, useRef, useState } from "preact/hooks";
import { isAlarm, isChange } from "./events.js";
import { clock, day, moment, percent } from "./format.js";
import { Blank, Panel, html, useSize } from "./parts.js";

const DAY = 86400;

/** What every chart over meter time has in common. */
export function chartBasics(element) {
  const colour = (name) => getComputedStyle(element).getPropertyValue(`--${name}`);
  const axis = {
    stroke: colour("muted"),
    font: "11px Inter, sans-serif",
    grid: { stroke: colour("rule"), width: 1 },
    ticks: { show: false },
  };
  // Labels show whole seconds, so closer ticks would repeat one.
  const space = (_, __, low, high, width) => Math.max(80, width / (high - low));
  const timeAxis = { ...axis, size: 28, space, values: (_, ticks, __, ___, step) => ticks.map(step < DAY ? clock : day) };
  const options = {
    width: 0,
    height: 0,
    padding: [10, 24, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false } },
    tzDate: (t) => uPlot.tzDate(new Date(1000 * t), "Etc/UTC"),
    scales: { x: { range: (_, low, high) => [low, Math.max(high, low + 1)] } },
  };
  return { colour, axis, timeAxis, options };
}

function options(element, marks, onCursor) {
  const { colour, axis, timeAxis, options: common } = chartBasics(element);
  const drawMarks = ({ ctx, bbox, valToPos }) => {
    ctx.save();
    Object.assign(ctx, { strokeStyle: colour("bad"), lineWidth: devicePixelRatio });
    ctx.setLineDash([4, 4]);
    for (const x of marks.current
      .map((t) => valToPos(t, "x", true))
      .filter((x) => x >= bbox.left && x <= bbox.left + bbox.width + 1))
      ctx.stroke(new Path2D(`M${x} ${bbox.top}v${bbox.height}`));
    ctx.restore();
  };
  const isDecade = (value) => value > 0 && Math.abs(Math.log10(value) - Math.round(Math.log10(value))) < 1e-9;
  return {
    ...common,
    scales: {
      ...common.scales,
      y: { distr: 3, range: (_, low, high) => (low ? uPlot.rangeLog(low, high * 1.01, 10, true) : [1e-3, 1]) },
    },
    axes: [
      timeAxis,
      {
        ...axis,
        size: 62,
        filter: (_, ticks) => ticks.map((tick) => (isDecade(tick) ? tick : null)),
        values: (_, ticks) => ticks.map((tick) => tick && `${Number((100 * tick).toPrecision(1))} %`),
      },
    ],
    series: [
      {},
      { stroke: colour("accent"), width: 2, fill: `${colour("accent")}1c`, points: { show: false } },
      { stroke: colour("muted"), dash: [6, 4], points: { show: false } },
    ],
    hooks: { draw: [drawMarks], setCursor: [({ cursor }) => onCursor(cursor.idx)] },
  };
}

export function Trend({ points = [], topology, events, target }) {
  const [frame, size] = useSize();
  const [chart, marks] = [useRef(), useRef([])];
  const [cursor, setCursor] = useState(null);
  const known = [...points.filter(({ t }) => t < topology.t), topology].filter((point) => point.expected_error > 0);
  marks.current = events.filter(isChange).filter(isAlarm).map((event) => event.t);

  useEffect(() => {
    chart.current = new uPlot(options(frame.current, marks, setCursor), [[], [], []], frame.current);
    return () => chart.current.destroy();
  }, []);
  useEffect(() => chart.current.setSize(size), [size]);
  useEffect(() => {
    chart.current.setData([
      known.map(({ t }) => t),
      known.map((point) => point.expected_error),
      known.map(() => target ?? null),
    ]);
  }, [points, topology.t, topology.expected_error, events, target]);

  const point = known[cursor];
  const quantity = topology.modelled ? "of the measured impedances" : "‖Ŷ − Y‖ / ‖Y‖";
  const legend = [quantity, marks.current.length && "┆ change", target && `╌ target ${percent(target)}`];
  return html`
    <${Panel}
      name="trend"
      title="Expected error"
      note=${point ? `${percent(point.expected_error)} at ${moment(point.t)}` : legend.filter(Boolean).join("  ·  ")}
    >
      <div class="plot ${known.length < 2 ? "unready" : ""}" ref=${frame}></div>
      ${known.length < 2 && html`<${Blank}>The curve starts with the second estimate of the error.<//>`}
    <//>
  `;
}
