// What has happened, and the alarm for what nobody has acknowledged yet.

import { clock, day, duration, figures, lineName, moment, plural, sentence } from "./format.js";
import { Banner, Blank, Icon, Panel, html } from "./parts.js";

const KINDS = {
  line_opened: { tone: "bad", icon: "open", title: (event) => `Line ${lineName(event)} opened` },
  line_closed: { tone: "busy", icon: "closed", title: (event) => `Line ${lineName(event)} closed` },
  line_changed: { tone: "warn", icon: "warn", title: (event) => `Line ${lineName(event)} changed its impedance` },
  change_unlocated: { tone: "warn", icon: "unknown", title: () => "The network changed" },
  meter_silent: { tone: "warn", icon: "bad", title: (event) => `${meterName(event)} fell silent` },
  meter_back: { tone: "good", icon: "good", title: (event) => `${meterName(event)} is back` },
  meter_clock: { tone: "warn", icon: "busy", title: (event) => `${meterName(event)} has stepped its clock` },
  meter_faulty: { tone: "warn", icon: "warn", title: (event) => `${meterName(event)} is faulty` },
};

const meterName = ({ bus, meter = bus }) => (meter === bus ? `The meter at ${bus}` : `Meter ${meter} at ${bus}`);

export const isChange = (event) => !event.kind.startsWith("meter_");

const size = (line, unit) =>
  line?.[`r${unit}`] == null ? null : Math.hypot(...[line[`r${unit}`], line[`x${unit}`]].flat(2));

function particulars(event, si) {
  const parts = event.detail ? [sentence(event.detail)] : [];
  if (event.candidates?.length)
    parts.push(`It fits these lines equally: ${event.candidates.map(lineName).join(", ")}.`);
  else if (event.kind === "change_unlocated") parts.push("It fits no single line, so the network is being relearnt.");
  const [before, after] = [event.before, event.after].map((line) => size(line, si ? "_ohm" : ""));
  if (event.kind === "line_changed" && before && after)
    parts.push(`|Z| went from ${figures(before)} to ${figures(after)} ${si ? "Ω" : "pu"}.`);
  const delay = event.detected_t - event.t;
  if (isChange(event)) parts.push(delay > 0 ? `Proved ${duration(delay)} later.` : "Proved by the same sample.");
  return parts.join(" ");
}

/** It keeps its place when all is quiet, so that an alarm does not push the diagram down. */
export function Alarm({ alarms, onAcknowledge }) {
  if (!alarms.length) return html`<div class="banner quiet"><${Icon} name="idle" />No unacknowledged alarm</div>`;
  const newest = alarms.at(-1);
  const action = html`<button onClick=${() => onAcknowledge(newest)}>Acknowledge</button>`;
  return html`
    <${Banner}
      key=${newest.id}
      tone="alarm"
      icon=${KINDS[newest.kind].icon}
      title=${KINDS[newest.kind].title(newest)}
      action=${action}
    >
      at ${moment(newest.t)}${alarms.length > 1 && `, after ${plural(alarms.length - 1, "other change")}`}
    <//>
  `;
}

export const Events = ({ events, definition }) => html`
  <${Panel} name="events" title="Events" note="newest first, UTC">
    ${
      events.length === 0
        ? html`<${Blank}>No event has been reported.<//>`
        : html`<ol class="feed" tabindex="0">
            ${[...events].reverse().map((event) => {
              const { tone, icon, title } = KINDS[event.kind];
              return html`
                <li key=${event.id}>
                  <span class="sign ${tone}"><${Icon} name=${icon} /></span>
                  <div>
                    <strong>${title(event)}</strong>
                    <p>${particulars(event, definition.units === "si")}</p>
                  </div>
                  <time>${clock(event.t)}<small>${day(event.t)}</small></time>
                </li>
              `;
            })}
          </ol>`
    }
  <//>
`;
