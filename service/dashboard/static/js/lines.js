// The table of lines: impedances, how well they are known, and how far they are from the records.

import { useState } from "preact/hooks";
import { sectionKey } from "./declared.js";
import { count, figures, lineName, percent, withDeviation, NOTHING } from "./format.js";
import { Badge, Blank, Panel, html } from "./parts.js";

const STATES = { open: ["idle", "Open", 2], unknown: ["warn", "Unknown", 1], closed: ["good", "Closed", 0] };

const MOST_ROWS = 500;

const norm = (...values) => Math.hypot(...values.flat(2));
const diagonal = (value) => (Array.isArray(value) ? value.map((row, place) => row[place]) : [value]);
const hasValue = (line) => line.r != null && line.state !== "open";
const uncertainty = (line) =>
  hasValue(line) && line.r_std != null ? norm(line.r_std, line.x_std) / norm(line.r, line.x) : null;
const deviation = (line) => (hasValue(line) ? line.record?.deviation : null);

// Each column sorts with the largest first, which is what an engineer looks for.
const COLUMNS = [
  ["Line", (_, place) => -place],
  ["State", (line) => STATES[line.state][2]],
  ["R", (line) => (hasValue(line) ? norm(line.r) : null)],
  ["X", (line) => (hasValue(line) ? norm(line.x) : null)],
  ["Uncertainty", uncertainty],
  ["From record", deviation],
];

/** With several phases, each phase's own value. The mutual terms are in the API's reply. */
function Impedance({ line, part, unit }) {
  if (!hasValue(line)) return NOTHING;
  const spreads = diagonal(line[`${part}_std${unit}`]);
  return diagonal(line[`${part}${unit}`]).map(
    (value, place) =>
      html`<div>
        <i>${line.phases?.length === spreads.length && line.phases[place]}</i> ${figures(value, 4)} <small>± ${figures(spreads[place], 2)}</small>
      </div>`,
  );
}

/** A transformer's vector group, and a line's charging as the mean of its phases' own. */
function Particulars({ line, unit }) {
  const [suffix, scale, symbol] = unit ? ["_siemens", 1e6, "µS"] : ["", 1, "pu"];
  const mean = (part) => diagonal(line.charging[part + suffix]).reduce((sum, b, _, all) => sum + (scale * b) / all.length, 0);
  const charging = line.charging?.b != null && `charging ${withDeviation(mean("b"), mean("b_std"))} ${symbol}`;
  const notes = [line.connection, charging].filter(Boolean);
  return notes.length > 0 && html`<div><small>${notes.join(", ")}</small></div>`;
}

function Record({ line }) {
  if (!line.record) return html`<small>no record</small>`;
  if (deviation(line) == null) return NOTHING;
  const { significant, outside_tolerance } = line.record;
  const verdict = outside_tolerance
    ? html`<${Badge} tone="warn">Out of tolerance<//>`
    : html`<small>${significant ? "differs" : "agrees"}</small>`;
  return html`<div>${percent(deviation(line))}</div>${verdict}`;
}

function Section({ section, unit, selected, select }) {
  const { buses } = section;
  const [key, name] = [sectionKey(section), buses.length > 4 ? [buses[0], "…", buses.at(-1)] : buses];
  return html`
    <tr class=${key === selected?.key ? "selected" : ""} onClick=${() => select(key === selected?.key ? null : key)}>
      <th scope="row" title=${buses.join(" – ")}>${name.join(" – ")}</th>
      <td><small>sum in series</small></td>
      <td><${Impedance} line=${section} part="r" unit=${unit} /></td>
      <td><${Impedance} line=${section} part="x" unit=${unit} /></td>
      <td>${section.determined === false && html`<small>not determined </small>`}${percent(uncertainty(section))}</td>
      <td><${Record} line=${section} /></td>
    </tr>
  `;
}

export function Lines({ definition, topology, lines, large, alarmed, selected, select }) {
  const [column, sortBy] = useState(1);
  const [search, setSearch] = useState("");
  const [unit, symbol] = definition.units === "si" ? ["_ohm", "Ω"] : ["", "pu"];
  const dead = new Set(topology.dead_buses);
  const sought = (name) => name?.toLowerCase().includes(search.toLowerCase());
  const rows = lines
    .map((line, place) => ({ line, key: line.key, rank: COLUMNS[column][1](line, place) ?? -Number.MAX_VALUE }))
    .filter(({ line }) => [line.from, line.to, line.ownId, line.name].some(sought))
    .sort((a, b) => b.rank - a.rank);
  const tools = html`<input
    type="search"
    placeholder="Find a bus or line"
    aria-label="Find a bus or line"
    onInput=${(event) => setSearch(event.target.value)}
  />`;
  return html`
    <${Panel} name="lines" title="Lines" note=${large ? "switches, regulators, and what is open or measured" : "± one standard deviation"} tools=${tools}>
      ${
        lines.length + topology.series.length === 0
          ? html`<${Blank}>No line has been found yet.<//>`
          : html`<div class="scroll" tabindex="0">
              <table>
                <thead>
                  <tr>
                    ${COLUMNS.map(
                      ([name], place) => html`
                        <th aria-sort=${place === column ? "descending" : null}>
                          <button onClick=${() => sortBy(place)}>${name}${name.length === 1 && ` (${symbol})`}</button>
                        </th>
                      `,
                    )}
                  </tr>
                </thead>
                <tbody>
                  ${topology.series.filter(({ buses }) => buses.some(sought)).map((section) => html`<${Section} ...${{ section, unit, selected, select }} />`)}
                  ${rows.slice(0, MOST_ROWS).map(
                    ({ line, key }) => html`
                      <tr
                        key=${key}
                        class="${alarmed.has(key) ? "alarmed" : ""} ${key === selected?.key ? "selected" : ""}"
                        onClick=${() => select(key === selected?.key ? null : key)}
                      >
                        <th scope="row" title=${lineName(line)}>${lineName(line)}<${Particulars} line=${line} unit=${unit} /></th>
                        <td>
                          <${Badge}
                            tone=${alarmed.has(key) && line.state === "open" ? "bad" : STATES[line.state][0]}
                            icon=${line.state}
                            >${STATES[line.state][1]}<//
                          >
                          ${line.assumed && html`<small> on record</small>`}
                          ${dead.has(line.from) && dead.has(line.to) && html`<div><small>no supply</small></div>`}
                        </td>
                        <td><${Impedance} line=${line} part="r" unit=${unit} /></td>
                        <td><${Impedance} line=${line} part="x" unit=${unit} /></td>
                        <td>
                          ${line.state === "closed" && !line.determined && line.kind !== "switch" && html`<small>not determined </small>`}${percent(uncertainty(line))}
                        </td>
                        <td><${Record} line=${line} /></td>
                      </tr>
                    `,
                  )}
                  ${rows.length > MOST_ROWS && html`<tr><td colspan="6">${count(rows.length - MOST_ROWS)} more. Find one by its name.</td></tr>`}
                </tbody>
              </table>
            </div>`
      }
    <//>
  `;
}
