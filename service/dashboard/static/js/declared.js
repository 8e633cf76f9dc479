// What a definition says about its meters and lines, in the form that the panels need.

/** The listed meters, or else one at each bus that is named after it. Such a one may measure `none`. */
export const metersOf = (definition) =>
  definition.meters ?? definition.buses.map(({ id, meter }) => ({ id, bus: id, measures: meter }));

/** What these meters measure between them: `both`, `voltage`, `current` or `none`. */
export function measured(meters) {
  const kinds = new Set(meters.map((meter) => meter.measures));
  return kinds.size > 1 ? "both" : ([...kinds][0] ?? "none");
}

const endsOf = (line) => JSON.stringify([line.from, line.to].sort());

/**
 * A function that adds to a line, or to an event about one: its `name` if the definition gives it an id, whether it is
 * `parallel` to another or a `transformer`, and its `connection`.
 */
export function describer(definition) {
  const levels = new Map(definition.buses.map((bus) => [bus.id, bus.base_kv ?? definition.base_kv]));
  const between = new Map();
  for (const line of definition.lines ?? []) between.set(endsOf(line), [...(between.get(endsOf(line)) ?? []), line]);
  return (line, id) => {
    const alike = between.get(endsOf(line)) ?? [];
    const parallel = alike.length > 1;
    const { id: name, connection } = (parallel ? alike.find((each) => each.id === id) : alike[0]) ?? {};
    const transformer = connection != null || levels.get(line.from) !== levels.get(line.to);
    return { ...line, name, parallel, connection, transformer };
  };
}
