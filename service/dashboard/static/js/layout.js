// Where each bus stands in a diagram. No line's state enters, so switching moves nothing.

/** The lines that join the buses without a loop. Earlier ones are preferred, since ties are usually listed last. */
function spanningTree(ids, lines) {
  const group = new Map(ids.map((id) => [id, id]));
  const leader = (id) => {
    for (; group.get(id) !== id; id = group.get(id)) group.set(id, group.get(group.get(id)));
    return id;
  };
  const neighbours = new Map(ids.map((id) => [id, []]));
  for (const { from, to } of lines.filter((line) => group.has(line.from) && group.has(line.to))) {
    if (leader(from) === leader(to)) continue;
    group.set(leader(to), leader(from));
    neighbours.get(from).push(to);
    neighbours.get(to).push(from);
  }
  return neighbours;
}

/**
 * Each bus's `column` and `row`, from the slack on the left, with its `parent` and the rows that its bar spans.
 * Buses that no line reaches are set out in rows after the slack.
 */
export function arrange(buses, lines) {
  const ids = buses.map((bus) => bus.id);
  const neighbours = spanningTree(ids, lines);
  const placed = new Set();
  const grow = (root) => {
    const reached = [{ id: root }];
    for (const bus of reached) {
      placed.add(bus.id);
      bus.children = neighbours.get(bus.id).flatMap((id) => (placed.has(id) ? [] : [{ id, parent: bus.id }]));
      reached.push(...bus.children);
    }
    return reached[0];
  };
  const slack = grow(buses.find((bus) => bus.kind === "slack").id);
  const strays = ids.flatMap((id) => (placed.has(id) ? [] : [grow(id)]));
  const perRow = Math.ceil(1.5 * Math.sqrt(strays.length));
  strays.forEach((stray, place) => (place % perRow ? strays[place - 1] : slack).children.push(stray));

  // Between a bus and each of its children lies a tap on its bar. Laid out as nodes, taps keep the bars apart.
  const below = ({ tap, children }) =>
    tap ? children : children.length ? children.map((child) => ({ tap: true, children: [child] })) : [{ tap: true }];
  const nodes = d3
    .tree()
    .nodeSize([1, 1])
    .separation(() => 1)(d3.hierarchy(slack, below))
    .descendants();
  const top = Math.min(...nodes.map((node) => node.x));
  const places = new Map();
  for (const { data, depth, x, children } of nodes.filter((node) => !node.data.tap)) {
    const rows = [x, ...children.filter((tap) => tap.data.children?.[0].parent === data.id).map((tap) => tap.x)];
    const [first, last] = [Math.min(...rows) - top, Math.max(...rows) - top];
    places.set(data.id, { column: depth / 2, row: x - top, first, last, parent: data.parent });
  }
  const all = [...places.values()];
  return {
    places,
    columns: Math.max(...all.map((place) => place.column)),
    rows: Math.max(...all.map((place) => place.row)),
  };
}

/**
 * Each bus's place `of` a unit square, whose sides are really `width` and `height`. It is `geographic` if most buses
 * have coordinates, and one that has none then stands on a neighbour. Otherwise it is the arrangement's.
 */
export function position(buses, { places }) {
  const known = new Map(buses.filter(({ x, y }) => x != null && y != null).map(({ id, x, y }) => [id, { x, y: -y }]));
  const [first] = known.values();
  const geographic = 2 * known.size >= buses.length && [...known.values()].some(({ x, y }) => x !== first.x || y !== first.y);
  // `places` has parents before their children.
  for (const [id, { parent }] of [...places].reverse())
    if (parent != null && known.has(id) && !known.has(parent)) known.set(parent, known.get(id));
  for (const [id, { parent, column, row }] of places) {
    if (!geographic) known.set(id, { x: column, y: row });
    else if (!known.has(id)) known.set(id, known.get(parent) ?? first);
  }
  const [[left, width], [top, height]] = ["x", "y"].map((axis) => {
    const values = [...known.values()].map((point) => point[axis]);
    return [Math.min(...values), Math.max(...values) - Math.min(...values)];
  });
  const share = (value, start, span) => (span ? (value - start) / span : 0.5);
  const of = new Map([...known].map(([id, { x, y }]) => [id, { x: share(x, left, width), y: share(y, top, height) }]));
  return { of, geographic, width: width || height / 1e3, height: height || width / 1e3 };
}
