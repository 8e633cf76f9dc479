// What a definition says about its meters, lines and equipment, in the form that the panels need.

import { equipmentKey, labelled, lineKey, lineName, sectionId } from "./format.js";

/** The listed meters, or else one at each bus that is named after it. Such a one may measure `none`. */
export const metersOf = (definition) =>
  definition.meters ?? definition.buses.map(({ id, meter }) => ({ id, bus: id, measures: meter }));

/** What these meters measure between them: `both`, `voltage`, `current` or `none`. */
export function measured(meters) {
  const kinds = new Set(meters.map((meter) => meter.measures));
  return kinds.size > 1 ? "both" : ([...kinds][0] ?? "none");
}

const endsOf = (line) => JSON.stringify([line.from, line.to].sort());

/** All that joins two buses. A transformer that feeds two other buses is there once for each. */
function branchesOf({ lines = [], transformers = [] }) {
  const wound = transformers.flatMap(({ id, name, windings: [first, ...others], normal = "closed" }) => {
    const kind = [first, ...others].some((winding) => winding.tap) ? "regulator" : "transformer";
    const ends = [...new Set(others.map((winding) => winding.bus))];
    return ends.map((to) => ({ id, name, from: first.bus, to, kind, normal, unlisted: others.length > 1 }));
  });
  const kindOf = (line) => (line.switch ? "switch" : line.connection ? "transformer" : "line");
  return [...wound, ...lines.map((line) => ({ ...line, kind: kindOf(line) }))];
}

/**
 * `describe` adds to a line, or to an event about one: its `ownId` if the definition gives it one, its `name`, its
 * `lineKind` (an event has a `kind` of its own), whether it is `parallel` to another or a `transformer`, and its `connection`. `branches` are those declared,
 * so described, with the ties last.
 */
export function model(definition) {
  const levels = new Map(definition.buses.map((bus) => [bus.id, bus.base_kv ?? definition.base_kv]));
  const declared = branchesOf(definition);
  const between = Map.groupBy(declared, endsOf);
  const describe = (line, id) => {
    if (line.from == null || line.from === line.to) return line;
    const alike = between.get(endsOf(line)) ?? [];
    const parallel = alike.length > 1;
    const { id: ownId, name, kind, connection } = (parallel ? alike.find((each) => each.id === id) : alike[0]) ?? {};
    const transformer = ["transformer", "regulator"].includes(kind) || levels.get(line.from) !== levels.get(line.to);
    return { kind, ...line, lineKind: kind, ownId, name, parallel, connection, transformer };
  };
  const branches = declared
    .map(({ id, from, to, normal, unlisted }) => describe({ id: id ?? `${from}-${to}`, from, to, normal, unlisted }, id))
    .map((branch) => ({ ...branch, key: lineKey(branch) }))
    .sort((a, b) => (a.normal === "open") - (b.normal === "open"));
  return { describe, branches };
}

export const busKey = (id) => JSON.stringify(["bus", id]);
export const sectionKey = (section) => JSON.stringify(["section", sectionId(section)]);

/** Everything that can be found by name and selected, by its key. `buses` say where it is. */
export function catalogue(definition, branches, sections) {
  const entries = [
    ...(definition.meters ?? []).map(({ id, name, bus }) => {
      return { key: JSON.stringify(["meter", id]), kind: "meter", id, name, label: labelled(id, name), buses: [bus] };
    }),
    ...(definition.capacitors ?? []).map(({ id, name, bus }) => {
      return { key: equipmentKey(id), kind: "capacitor", id, name, label: labelled(id, name), buses: [bus] };
    }),
    ...definition.buses.map(({ id }) => ({ key: busKey(id), kind: "bus", id, label: labelled(id), buses: [id] })),
    ...branches.map((line) => {
      const { id, name, kind = "line", from, to } = line;
      return { key: lineKey(line), kind, id, name, label: lineName(line), buses: [from, to] };
    }),
    ...sections.map((section) => {
      const { buses } = section;
      const label = lineName({ from: buses[0], to: buses.at(-1) });
      return { key: sectionKey(section), kind: "section", id: sectionId(section), label, buses };
    }),
  ];
  return new Map(entries.map((entry) => [entry.key, entry]));
}
