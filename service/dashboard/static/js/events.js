// What has happened, and who has seen it.

import { useState } from "preact/hooks";
import { clock, day, duration, figures, labelled, lineName, lineTitle, moment, plural, sentence, someOf, words } from "./format.js";
import { Blank, Icon, Panel, html } from "./parts.js";

const KINDS = {
  line_opened: { tone: "bad", icon: "open", title: (event) => `${lineTitle(event)} opened` },
  line_closed: { tone: "busy", icon: "closed", title: (event) => `${lineTitle(event)} closed` },
  line_changed: { tone: "warn", icon: "warn", title: (event) => `${lineTitle(event)} changed its impedance` },
  tap_changed: {
    tone: "idle",
    icon: "tap",
    title: ({ element, name, steps }) =>
      `Regulator ${labelled(element, name)} moved ${plural(Math.abs(steps), "step")} ${steps > 0 ? "up" : "down"}`,
  },
  capacitor_switched: {
    tone: "idle",
    icon: "hold",
    title: ({ element, name, on }) => `Capacitor ${labelled(element, name)} switched ${on ? "on" : "off"}`,
  },
  change_unlocated: { tone: "warn", icon: "unknown", title: () => "The network changed" },
  meter_silent: { tone: "warn", icon: "bad", title: (event) => `${meterName(event)} fell silent` },
  meter_back: { tone: "good", icon: "good", title: (event) => `${meterName(event)} is back` },
  meter_clock: { tone: "warn", icon: "busy", title: (event) => `${meterName(event)} has stepped its clock` },
  meter_faulty: { tone: "warn", icon: "warn", title: (event) => `${meterName(event)} is faulty` },
};
const ROUTINE = ["tap_changed", "capacitor_switched", "meter_back"];

export const kindOf = ({ kind }) => KINDS[kind] ?? { tone: "warn", icon: "unknown", title: () => words(kind) };

const meterName = ({ bus, meter = bus, name }) =>
  meter === bus && !name ? `The meter at ${bus}` : `Meter ${labelled(meter, name)} at ${bus}`;

export const isChange = (event) => !event.kind.startsWith("meter_");
export const isAlarm = (event) => !ROUTINE.includes(event.kind);

const size = (line, unit) =>
  line?.[`r${unit}`] == null ? null : Math.hypot(...[line[`r${unit}`], line[`x${unit}`]].flat(2));

function particulars(event, si) {
  const parts = event.detail ? [sentence(event.detail)] : [];
  if (event.candidates?.length) parts.push(`It fits these equally: ${event.candidates.map(lineName).join(", ")}.`);
  else if (event.kind === "change_unlocated") parts.push("It fits no single line, so the network is being relearnt.");
  if (event.dead_buses?.length) parts.push(`Supply was lost at ${someOf(event.dead_buses)}.`);
  const [before, after] = [event.before, event.after].map((line) => size(line, si ? "_ohm" : ""));
  if (event.kind === "line_changed" && before && after)
    parts.push(`|Z| went from ${figures(before)} to ${figures(after)} ${si ? "Ω" : "pu"}.`);
  const delay = event.detected_t - event.t;
  if (isChange(event)) parts.push(delay > 0 ? `Proved ${duration(delay)} later.` : "Proved by the same sample.");
  return parts.join(" ");
}

const Acknowledged = ({ by, at, note }) =>
  html`<p class="acknowledged">Acknowledged by <bdi>${by}</bdi> at ${moment(at)}${note && html`: <q><bdi>${note}</bdi></q>`}</p>`;

export function Events({ events, definition }) {
  const [kind, setKind] = useState("");
  const kinds = [...new Set([kind, ...events.map((event) => event.kind)])].filter(Boolean).sort();
  const tools =
    (kinds.length > 1 || kind) &&
    html`<select aria-label="Kind of event" value=${kind} onChange=${({ target }) => setKind(target.value)}>
      <option value="">All kinds</option>
      ${kinds.map((each) => html`<option value=${each}>${words(each)}</option>`)}
    </select>`;
  const shown = events.filter((event) => !kind || event.kind === kind).reverse();
  return html`
    <${Panel} name="events" title="Events" note="newest first, UTC" tools=${tools}>
      ${
        shown.length === 0
          ? html`<${Blank}>No event has been reported.<//>`
          : html`<ol class="feed" tabindex="0">
              ${shown.map((event) => {
                const { tone, icon, title } = kindOf(event);
                return html`
                  <li key=${event.id}>
                    <span class="sign ${tone}"><${Icon} name=${icon} /></span>
                    <div>
                      <strong>${title(event)}</strong>
                      <p>${particulars(event, definition.units === "si")}</p>
                      ${event.acknowledged && html`<${Acknowledged} ...${event.acknowledged} />`}
                    </div>
                    <time>${clock(event.t)}<small>${day(event.t)}</small></time>
                  </li>
                `;
              })}
            </ol>`
      }
    <//>
  `;
}
