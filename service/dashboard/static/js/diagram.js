// The diagram's panel: a map where the buses have coordinates or are many, and otherwise a one-line diagram.

import { useEffect, useMemo, useState } from "preact/hooks";
import { Finder } from "./finder.js";
import { lineKey } from "./format.js";
import { arrange, position } from "./layout.js";
import { FeederMap } from "./map.js";
import { Panel, html, useRemembered } from "./parts.js";
import { Schematic } from "./schematic.js";

// Past these a one-line diagram gets the whole width, or the whole height, of the page.
const WIDE_COLUMNS = 19;
const TALL_ROWS = 8;
// A map of more gets the whole height.
const FEW_BUSES = 10;

/** A blind feeder is drawn from the lines found so far, until it first settles. That drawing is then kept. */
function useFound(id, definition, topology, blind) {
  const [kept, keep] = useRemembered(`ybus.skeleton.${id}`, null);
  const buses = blind && JSON.stringify(definition.buses.map((bus) => bus.id));
  const found = ["closed", "unknown"]
    .flatMap((state) => topology.lines.filter((line) => blind && line.state === state))
    .map(({ from, to }) => ({ from, to }));
  const usable = kept?.buses === buses && kept.samples <= topology.samples;
  useEffect(() => {
    if (blind && !usable && topology.status === "settled") keep({ buses, samples: topology.samples, lines: found });
  });
  return usable ? kept.lines : found;
}

export function Diagram(props) {
  const { id, definition, topology, branches, lines, large, alarmed, elements, select } = props;
  const [whole, showWhole] = useState(false);
  const [schematic, showSchematic] = useState(false);
  const blind = branches.length === 0;
  const found = useFound(id, definition, topology, blind);
  const shape = found.map(lineKey).join();
  const arrangement = useMemo(() => arrange(definition.buses, blind ? found : branches), [definition, shape]);
  const positions = useMemo(() => position(definition.buses, arrangement), [arrangement]);

  // The topology leaves out transformers of three windings, most lines of a large feeder, and a blind one's open lines.
  const drawn = useMemo(() => {
    const reported = new Set(lines.map((line) => line.key));
    const declared = branches.filter(({ key, unlisted }) => (large || unlisted) && !reported.has(key));
    const vanished = found.map((line) => ({ ...line, key: lineKey(line) })).filter(({ key }) => alarmed.has(key) && !reported.has(key));
    return [
      ...lines.filter(({ from, to }) => arrangement.places.has(from) && arrangement.places.has(to)),
      ...declared.map((line) => ({ ...line, state: large ? "closed" : line.normal })),
      ...vanished.map((line) => ({ ...line, state: "open" })),
    ];
  }, [lines, arrangement, blind && [...alarmed].join()]);

  const mapped = large || (positions.geographic && !schematic);
  const tall = mapped ? definition.buses.length > FEW_BUSES : arrangement.rows > TALL_ROWS;
  const tools = html`
    <${Finder} elements=${elements} onFind=${select} />
    ${positions.geographic && !large && html`<button onClick=${() => showSchematic(!schematic)}>${schematic ? "Map" : "Schematic"}</button>`}
    ${!mapped && html`<button aria-pressed=${whole} onClick=${() => showWhole(!whole)}>${whole ? "Full size" : "Fit all"}</button>`}
  `;
  return html`
    <${Panel}
      name="diagram ${tall ? "tall" : ""} ${!mapped && arrangement.columns > WIDE_COLUMNS ? "wide" : ""}"
      title=${mapped ? "Map" : "One-line diagram"}
      tools=${tools}
    >
      <${mapped ? FeederMap : Schematic} ...${{ ...props, lines: drawn, arrangement, positions, whole }} />
    <//>
  `;
}
