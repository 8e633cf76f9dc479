// The way that each line takes across the one-line diagram, in pixels.

import { lineKey } from "./format.js";

const CELL = 6;
// What it costs to cross a cell. A line that passes through a bus would look joined to it.
const COSTS = { bus: 30, switch: 20, line: 4, outside: 200 };
const BOWS = [0.5, 1, 1.5, 2, 3, 4].flatMap((bow) => [bow, -bow]);
const SWITCH_PLACES = [0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74, 0.46, 0.54, 0.38, 0.62, 0.3, 0.7, 0.2, 0.8];

class Obstacles {
  #costs = new Map();

  constructor(width, height) {
    Object.assign(this, { width, height });
  }

  #cell = (x, y) => Math.round(x / CELL) * 1e5 + Math.round(y / CELL);

  add(cost, left, top, right = left, bottom = top) {
    for (let x = left; x < right + CELL / 2; x += CELL / 2)
      for (let y = top; y < bottom + CELL / 2; y += CELL / 2)
        this.#costs.set(this.#cell(x, y), Math.max(cost, this.#costs.get(this.#cell(x, y)) ?? 0));
  }

  at({ x, y }) {
    if (x < 10 || y < 10 || x > this.width - 10 || y > this.height - 10) return COSTS.outside;
    return this.#costs.get(this.#cell(x, y)) ?? 0;
  }

  /** The cost of a switch here, with room for an alarm's ring and label. */
  around({ x, y }) {
    let cost = 0;
    for (let right = -24; right <= 24; right += CELL)
      for (let down = -18; down <= 30; down += CELL) cost += this.at({ x: x + right, y: y + down });
    // Far worse than a crowded ring is a mark that is itself covered.
    for (let right = -9; right <= 9; right += CELL / 2)
      for (let down = -9; down <= 9; down += CELL / 2) cost += 10 * this.at({ x: x + right, y: y + down });
    return cost;
  }

  addSwitch({ x, y, windings }) {
    this.add(COSTS.switch, x - 9, y - 9, x + 9, y + 9);
    if (windings) this.add(COSTS.switch, windings.x - 16, windings.y - 24, windings.x + 16, windings.y + 12);
  }
}

/**
 * By `lineKey`, each line's `path`, the `x` and `y` of its switch, and a transformer's `windings`. `bars` gives each
 * bus's `x`, `y`, `top`, `bottom`, `parent`, label width and whether it has a DER. A line of the tree runs level. A tie,
 * or a line in parallel with an earlier one, takes the arc that crosses least.
 */
export function route(lines, bars, { width, height, pitch }) {
  const obstacles = new Obstacles(width, height);
  for (const { x, top, bottom, label, der } of bars.values()) {
    if (der) obstacles.add(COSTS.bus, x, bottom - 4, x + 26, bottom + 14);
    obstacles.add(COSTS.bus, x - 8, top, x + 8, bottom + 3);
    obstacles.add(COSTS.bus, x - label / 2, top - 16, x + label / 2, top);
  }
  const routes = new Map();
  const ties = [];
  const fed = new Set();
  for (const line of lines) {
    const [near, far] = [line.from, line.to].sort((a, b) => bars.get(a).x - bars.get(b).x);
    const [start, end] = [bars.get(near), bars.get(far)];
    if (end.parent !== near || fed.has(far)) {
      ties.push([line, start, end]);
      continue;
    }
    fed.add(far);
    const at = (share) => ({ x: start.x + share * (end.x - start.x), y: end.y });
    const level = { path: `M${start.x} ${end.y}H${end.x}`, ...at(0.5), ...(line.transformer && withWindings(at)) };
    obstacles.add(COSTS.line, start.x, end.y - 4, end.x, end.y + 4);
    obstacles.addSwitch(level);
    routes.set(lineKey(line), level);
  }
  for (const [line, start, end] of ties) routes.set(lineKey(line), tie(line, start, end, obstacles, pitch));
  return routes;
}

/** A transformer's switch makes room for its windings. */
const withWindings = (at) => ({ ...at(0.27), windings: at(0.64) });

const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);
const cheapest = (options, cost) => options.map((option) => [cost(option), option]).sort((a, b) => a[0] - b[0])[0][1];

/** A tie leaves from either end of a bar, or from between two of its rows, where no line of the tree is. */
function tie(line, start, end, obstacles, pitch) {
  const taps = ({ x, top, bottom }, other) => {
    const level = [other.y - pitch / 2, other.y + pitch / 2].filter((y) => y > top && y < bottom);
    return [bottom - 1, top + 1, ...level].map((y) => ({ x, y }));
  };
  const arcs = taps(start, end).flatMap((from) =>
    taps(end, start).flatMap((to) => BOWS.map((bow) => arc(from, to, bow * pitch))),
  );
  const cost = (point, step, points) => (step ? distance(point, points[step - 1]) * (1 + obstacles.at(point)) : 0);
  const best = cheapest(arcs, ({ points }) => points.map(cost).reduce((a, b) => a + b));
  const place = line.transformer
    ? withWindings(best.at)
    : cheapest(SWITCH_PLACES.map(best.at), (point) => obstacles.around(point));
  for (const { x, y } of best.points) obstacles.add(COSTS.line, x, y);
  obstacles.addSwitch(place);
  return { path: best.path, ...place, ends: [best.at(0), best.at(1)] };
}

function arc(from, to, bow) {
  const span = distance(from, to);
  const pull = {
    x: (from.x + to.x) / 2 + (bow * (from.y - to.y)) / span,
    y: (from.y + to.y) / 2 + (bow * (to.x - from.x)) / span,
  };
  const along = (axis, share) =>
    (1 - share) ** 2 * from[axis] + 2 * share * (1 - share) * pull[axis] + share ** 2 * to[axis];
  const at = (share) => ({ x: along("x", share), y: along("y", share) });
  const steps = Math.ceil((span + Math.abs(bow)) / CELL);
  const points = Array.from({ length: steps }, (_, step) => at(step / steps));
  return { path: `M${from.x} ${from.y}Q${pull.x} ${pull.y} ${to.x} ${to.y}`, at, points };
}
