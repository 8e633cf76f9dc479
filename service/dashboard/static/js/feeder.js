// One feeder's page: it reads the routes, and lays out the panels.

import { useEffect, useState } from "preact/hooks";
import { Accuracy } from "./accuracy.js";
import { download, feederPath, useEvents, usePolled } from "./api.js";
import { describer, metersOf } from "./declared.js";
import { Diagram } from "./diagram.js";
import { Alarm, Events, isChange } from "./events.js";
import { clock, count, day, duration, lineKey, percent, plural, sentence, NOTHING } from "./format.js";
import { Meters, Problems } from "./health.js";
import { HeatMap } from "./heatmap.js";
import { Lines } from "./lines.js";
import { Banner, Blank, Status, html, useRemembered } from "./parts.js";
import { ProbingLog } from "./probing.js";
import { Setpoints } from "./setpoints.js";
import { Trend } from "./trend.js";

const EXPORTS = {
  pandapower: "/model?format=pandapower",
  MATPOWER: "/model?format=matpower",
  OpenDSS: "/model?format=opendss",
  "Ŷ as CSV": "/admittance?format=csv",
  "Ŷ as npz": "/admittance?format=npz",
  "Ŷ as Matrix Market": "/admittance?format=mtx",
};
// Ŷ grows as the square of the nodes. Reading it less often holds the traffic to about this many entries a second.
const ENTRIES_A_SECOND = 5000;
const METERS_A_SECOND = 20;

/** An event can be known before the topology that follows from it is published, and is shown at once. */
function withSwitching(lines, t, events) {
  const states = new Map();
  for (const event of events.filter(({ detected_t }) => detected_t > t)) {
    const state = { line_opened: "open", line_closed: "closed" }[event.kind];
    if (state) states.set(lineKey(event), state);
  }
  return lines.map((line) => ({ ...line, state: states.get(lineKey(line)) ?? line.state }));
}

export function Feeder({ summary, lost }) {
  const { id } = summary;
  const reported = useEvents(id);
  const use = (route, every) => usePolled(feederPath(id, route), every, { nudge: reported.at(-1)?.id });
  const { data: definition } = use("", 5);
  const { data: topology, error } = use("/topology", 0.5);
  const { data: counters } = use("/counters", 1);
  const { data: meters } = use("/meters", Math.max(2, summary.nodes / METERS_A_SECOND));
  const { data: setpoints } = use("/setpoints?observe=true", 1);
  const { data: history } = use("/history", 2);
  const { data: admittance } = use("/admittance", Math.max(1, summary.nodes ** 2 / ENTRIES_A_SECOND));
  const [selected, select] = useState(null);
  const [refusal, setRefusal] = useState(null);

  const described = definition ? describer(definition) : (line) => line;
  const events = reported.map((event) => ({
    ...described(event, event.element),
    candidates: event.candidates?.map((line) => described(line, line.element)),
  }));
  // By id and time, since a feeder that is declared again uses the same ids.
  const [seen, setSeen] = useRemembered(`ybus.acknowledged.${id}`, {});
  const alarms = events
    .slice(events.findIndex((event) => event.id === seen.id && event.t === seen.t) + 1)
    .filter(isChange);
  const stale = definition && summary.age > definition.design.stale_after;
  const flag = lost ? "Offline · " : alarms.length ? "Alarm · " : stale ? "Stale · " : "";
  useEffect(() => {
    document.title = `${flag}${id} · ybus`;
    return () => (document.title = "ybus");
  }, [flag]);

  const failure = summary.failure ?? (!lost && error?.message);
  const banners = html`
    ${failure && html`<${Banner} tone="bad" title="Its results cannot be read.">${sentence(failure)}<//>`}
    ${
      stale &&
      !lost &&
      html`<${Banner} tone="warn" title="Stale data.">
        No sample has arrived for ${duration(summary.age)}. The grid may have changed since.
      <//>`
    }
    <${Alarm} alarms=${alarms} onAcknowledge=${({ id, t }) => setSeen({ id, t })} />
    ${
      refusal &&
      html`<${Banner}
        tone="warn"
        title="That did not work."
        action=${html`<button onClick=${() => setRefusal(null)}>Dismiss</button>`}
      >
        ${sentence(refusal.message)}
      <//>`
    }
  `;
  if (!definition || !topology) return html`${banners}${!failure && !lost && html`<${Blank}>Loading…<//>`}`;

  const published = topology.lines.map((line) => described(line, line.id));
  const lines = withSwitching(published, topology.t, events);
  const alarmed = new Set(alarms.flatMap((event) => event.candidates ?? [event]).map(lineKey));
  const shared = { id, definition, topology, lines, alarmed, counters, selected, select };
  const save = ({ target }) => {
    download(feederPath(id, target.value)).catch(setRefusal);
    target.value = "";
  };
  return html`
    ${banners}
    <div class="board ${stale || failure ? "outdated" : ""}">
      <div class="summary">
        <div class="identity">
          <h1>${id}</h1>
          <${Status} status=${summary.failure ? "failed" : topology.status} />
          <span class="note">${describe(definition, summary.nodes)}</span>
        </div>
        <${Figures} ...${shared} />
        <select aria-label="Export" onChange=${save}>
          <option value="" hidden>Export</option>
          ${Object.entries(EXPORTS).map(([name, route]) => html`<option value=${route}>${name}</option>`)}
        </select>
      </div>
      <${Diagram} ...${shared} />
      <div class="news">
        <${Events} events=${events} definition=${definition} />
        <${Problems} topology=${topology} />
      </div>
      <${Trend}
        points=${history?.points}
        topology=${topology}
        events=${events}
        target=${definition.design.target_error}
      />
      <${HeatMap} admittance=${admittance} />
      <${Setpoints}
        id=${id}
        definition=${definition}
        reply=${setpoints}
        paused=${summary.paused}
        onRefusal=${setRefusal}
      />
      <${ProbingLog} id=${id} definition=${definition} />
      <${Lines} ...${shared} />
      <${Meters} ...${shared} />
      <${Accuracy} reply=${meters} />
    </div>
  `;
}

function describe(definition, nodes) {
  const { buses, base_kv, method, lines } = definition;
  const size = plural(buses.length, "bus", "buses") + (nodes > buses.length ? `, ${nodes} nodes` : "");
  return [size, base_kv && `${base_kv} kV`, `method ${method}`, !lines && "no lines declared"]
    .filter(Boolean)
    .join(" · ");
}

function Figures({ definition, topology, lines, counters }) {
  const inState = (state) => lines.filter((line) => line.state === state).length;
  const meters = metersOf(definition).filter((meter) => meter.measures !== "none");
  const reporting =
    counters && meters.filter(({ id }) => counters.last_seen[id] != null && !counters.silent.includes(id));
  const others = ["open", "unknown"].filter(inState).map((state) => `${inState(state)} ${state}`);
  const figures = [
    ["Expected error", percent(topology.expected_error)],
    ["Lines", `${inState("closed")} closed`, others.join(", ")],
    ["Meters reporting", count(reporting?.length), `of ${meters.length}`],
    ["Samples", count(topology.samples)],
    ["Meter time", topology.t == null ? NOTHING : clock(topology.t), topology.t != null && `UTC, ${day(topology.t)}`],
  ];
  return html`<dl>
    ${figures.map(
      ([name, value, note]) =>
        html`<div>
          <dt>${name}</dt>
          <dd>${value} <small>${note}</small></dd>
        </div>`,
    )}
  </dl>`;
}
