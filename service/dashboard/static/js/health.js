// What is wrong, and how each meter is doing.

import { metersOf } from "./declared.js";
import { count, duration, labelled, moment, sentence, words } from "./format.js";
import { Badge, Blank, Icon, Panel, html } from "./parts.js";

const ALL_WELL = {
  settled: "None. Every live line's state is known, and the readings fit the model.",
  learning: "None so far. More samples are needed before the lines are known.",
  inconsistent: "The readings do not fit the model.",
};

const COUNTERS = [
  ["samples", "Taken in"],
  ["outliers", "Outliers"],
  ["repeats", "Repeats"],
  ["waiting", "Waiting"],
  ["backlog", "Backlog"],
  ["duplicate", "Duplicate"],
  ["late", "Late"],
  ["ahead", "Clock ahead"],
  ["incomplete", "Incomplete"],
  ["failed", "Failed"],
];

export const Problems = ({ topology }) => html`
  <${Panel} name="problems" title="Problems" note=${topology.problems.length || null}>
    ${
      topology.problems.length === 0
        ? html`<${Blank}>${topology.samples ? ALL_WELL[topology.status] : "No sample has been taken in yet."}<//>`
        : html`<ul class="feed" tabindex="0">
            ${topology.problems.map(
              ({ code, bus, meter, detail }) => html`
                <li>
                  <span class="sign warn"><${Icon} name="warn" /></span>
                  <div>
                    <strong>${words(code)}${meter != null && meter !== bus ? `: ${meter}` : bus != null && ` at ${bus}`}</strong>
                    <p>${sentence(detail)}</p>
                  </div>
                </li>
              `,
            )}
          </ul>`
    }
  <//>
`;

/** A meter's rank, most urgent first, its tone, and its state in words. */
function health(meter, counters, wait, problems) {
  if (meter.measures === "none") return [4, "idle", "no meter"];
  const seen = counters.last_seen[meter.id];
  if (counters.silent.includes(meter.id)) return [0, "bad", "silent"];
  if (problems.some((problem) => problem.meter === meter.id)) return [0, "warn", "faulty"];
  if (seen == null) return [1, "busy", "not heard yet"];
  return counters.t - seen > wait / 2 ? [2, "warn", `${duration(counters.t - seen)} behind`] : [3, "good", ""];
}

export function Meters({ definition, topology, counters }) {
  const meters = counters && metersOf(definition).map((meter) => [meter, ...health(meter, counters, definition.wait, topology.problems)]);
  return html`
    <${Panel} name="meters" title="Meters">
      ${
        counters &&
        html`
          <ul class="chips" tabindex="0">
            ${meters
              .sort((a, b) => a[1] - b[1])
              .map(
                ([meter, , tone, state]) => html`
                  <li
                    key=${meter.id}
                    title="${meter.id}: ${state || "reporting"}, last reading ${moment(counters.last_seen[meter.id])}"
                  >
                    <${Badge} tone=${tone}><bdi>${labelled(meter.id, meter.name)}</bdi>${state && html`<em>${state}</em>`}<//>
                  </li>
                `,
              )}
          </ul>
          <dl>
            ${COUNTERS.map(
              ([field, name]) =>
                html`<div>
                  <dt>${name}</dt>
                  <dd>${count(counters[field])}</dd>
                </div>`,
            )}
          </dl>
        `
      }
    <//>
  `;
}
