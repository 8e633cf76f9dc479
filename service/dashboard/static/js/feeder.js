// One feeder's page: it reads the routes, and lays out the panels.

import { useEffect, useMemo, useState } from "preact/hooks";
import { Accuracy } from "./accuracy.js";
import { Alarms } from "./alarms.js";
import { download, feederPath, useEvents, usePolled } from "./api.js";
import { Condition, Headline, troubles } from "./condition.js";
import { catalogue, metersOf, model, sectionKey } from "./declared.js";
import { Diagram } from "./diagram.js";
import { Equipment } from "./equipment.js";
import { Events, isAlarm, isChange } from "./events.js";
import { clock, count, day, equipmentKey, lineKey, percent, plural, sentence, NOTHING } from "./format.js";
import { Meters, Problems } from "./health.js";
import { HeatMap } from "./heatmap.js";
import { History } from "./history.js";
import { Lines } from "./lines.js";
import { Banner, Blank, html } from "./parts.js";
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
// Past this, Ŷ is sparse, and only the lines that say more than the definition does are read.
const MOST_DENSE_NODES = 500;
// What is costly to read is read when the list of feeders says that it has changed, and hardly ever besides.
const SELDOM_SECONDS = 3600;

/** An event can be known before the topology that follows from it is published, and is shown at once. */
function withSwitching(lines, t, events) {
  const states = new Map();
  for (const event of events.filter(({ detected_t }) => detected_t > t)) {
    const state = { line_opened: "open", line_closed: "closed" }[event.kind];
    if (state) states.set(lineKey(event), state);
  }
  return lines.map((line) => ({ ...line, key: lineKey(line), state: states.get(lineKey(line)) ?? line.state }));
}

/** The alarms that wait. The recent events are the fresher, and the service's list reaches further back. */
function waiting(recent, listed = []) {
  const older = listed.filter((event) => event.id < recent[0]?.id);
  return [...older, ...recent.filter((event) => isAlarm(event) && !event.acknowledged)];
}

export function Feeder({ summary, lost }) {
  const { id } = summary;
  const large = summary.nodes > MOST_DENSE_NODES;
  const [acknowledged, setAcknowledged] = useState(0);
  const handled = `${summary.revision}/${summary.unacknowledged}/${acknowledged}`;
  const reported = useEvents(id, handled);
  const nudge = `${summary.revision}/${reported.at(-1)?.id}`;
  const use = (route, every) => usePolled(route && feederPath(id, route), every, { nudge });
  const { data: definition } = usePolled(feederPath(id), SELDOM_SECONDS, { nudge: summary.revision, seconds: 60 });
  const { data: listed } = usePolled(feederPath(id, "/events?unacknowledged=true"), 60, { nudge: handled });
  const { data: topology, error } = usePolled(
    feederPath(id, large ? "/topology?notable=true" : "/topology"),
    large ? SELDOM_SECONDS : 0.5,
    large ? { nudge: summary.published, seconds: 60 } : { nudge },
  );
  const { data: counters } = use("/counters", 1);
  const { data: meters } = use("/meters", Math.max(2, (definition?.meters?.length ?? summary.nodes) / METERS_A_SECOND));
  const { data: setpoints } = use("/setpoints?observe=true", 1);
  const { data: history } = use("/history", 2);
  const { data: admittance } = use(!large && "/admittance", Math.max(1, summary.nodes ** 2 / ENTRIES_A_SECOND));
  const [selectedKey, select] = useState(null);
  const [refusal, setRefusal] = useState(null);

  const declared = useMemo(() => definition && model(definition), [definition]);
  const described = declared?.describe ?? ((line) => line);
  const inFull = (event) => ({
    ...described(event, event.element),
    candidates: event.candidates?.map((line) => described(line, line.element)),
  });
  const events = useMemo(() => reported.map(inFull), [reported, declared]);
  const alarms = useMemo(() => waiting(events, listed?.events.map(inFull)), [events, listed]);
  const lines = useMemo(
    () => topology && withSwitching(topology.lines.map((line) => described(line, line.id)), topology.t, events),
    [topology, events],
  );
  const blind = declared?.branches.length === 0;
  const elements = useMemo(
    () => declared && lines && catalogue(definition, blind ? lines : declared.branches, topology.series),
    [declared, blind && lines, topology?.series.map(sectionKey).join()],
  );
  const stale = summary.silent;
  const worst = troubles(summary).find((trouble) => trouble.headline)?.headline;
  const flag = lost ? "Offline" : alarms.length ? "Alarm" : worst;
  useEffect(() => {
    document.title = [flag, id, "ybus"].filter(Boolean).join(" · ");
    return () => (document.title = "ybus");
  }, [flag]);

  const failure = summary.failure ?? (!lost && error?.message);
  const banners = html`
    ${failure && html`<${Banner} tone="bad" title="Its results cannot be read.">${sentence(failure)}<//>`}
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
  const pending = html`<${Alarms}
    id=${id}
    alarms=${alarms}
    total=${summary.unacknowledged}
    onAcknowledged=${() => setAcknowledged((times) => times + 1)}
  />`;
  if (!definition || !topology)
    return html`${banners}${failure ? pending : !lost && html`<${Blank}>Loading…<//>`}`;

  const alarmed = new Set(alarms.filter(isChange).flatMap((event) => event.candidates ?? [event]).map(lineKey));
  for (const line of lines) if (line.state === "open" && summary.open_lines.includes(line.id)) alarmed.add(line.key);
  const selected = elements.get(selectedKey);
  const { branches } = declared;
  const shared = { id, definition, topology, branches, lines, large, elements, alarmed, counters, selected, select };
  const equipment = (topology.equipment ?? []).map((each) => {
    const key = each.kind === "tap" ? branches.find((branch) => branch.id === each.id)?.key : equipmentKey(each.id);
    return { ...each, key };
  });
  const distance = (entry) => entry.record?.deviation ?? -1;
  const offered = [...topology.series.map((section) => ({ ...section, key: sectionKey(section) })), ...lines]
    .filter((entry) => entry.determined !== false || entry.state === "open")
    .sort((a, b) => distance(b) - distance(a))
    .concat(equipment)
    .map(({ key }) => key);
  const save = ({ target }) => {
    download(feederPath(id, target.value)).catch(setRefusal);
    target.value = "";
  };
  return html`
    ${banners}
    <div class="lead-in">
      <${Condition} summary=${summary} definition=${definition} topology=${topology} lines=${lines} events=${events} />
      ${pending}
    </div>
    <div class="board ${stale || failure ? "outdated" : ""} ${large ? "large" : ""}">
      <div class="summary">
        <div class="identity">
          <h1>${id} <bdi>${definition.name}</bdi></h1>
          <${Headline} feeder=${summary} status=${topology.status} />
          <span class="note">${describe(definition, summary.nodes)}${worst && ` · estimate ${topology.status}`}</span>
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
      <${History} ...${shared} offered=${offered} nudge="${nudge}/${topology.t}" />
      ${equipment.length > 0 && html`<${Equipment} equipment=${equipment} selected=${selected} select=${select} />`}
      <${Trend}
        points=${history?.points}
        topology=${topology}
        events=${events}
        target=${definition.design.target_error}
      />
      ${!large && html`<${HeatMap} admittance=${admittance} />`}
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
  const size = plural(buses.length, "bus", "buses") + (nodes > buses.length ? `, ${count(nodes)} nodes` : "");
  return [size, base_kv && `${base_kv} kV`, `method ${method}`, !lines && "no lines declared"]
    .filter(Boolean)
    .join(" · ");
}

function Figures({ definition, topology, lines, large, counters }) {
  const inState = (state) => lines.filter((line) => line.state === state && (!large || line.kind === "switch")).length;
  const meters = metersOf(definition).filter((meter) => meter.measures !== "none");
  const reporting =
    counters && meters.filter(({ id }) => counters.last_seen[id] != null && !counters.silent.includes(id));
  const others = ["open", "unknown"].filter(inState).map((state) => `${inState(state)} ${state}`);
  const figures = [
    ["Expected error", percent(topology.expected_error)],
    [large ? "Switches" : "Lines", `${inState("closed")} closed`, others.join(", ")],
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
