// What is wrong with a feeder now: in a word for the list of feeders, and in full at the top of its page.

import { duration, labelled, lineTitle, moment, plural, sentence, someOf } from "./format.js";
import { Badge, Icon, Status, html } from "./parts.js";

/** From the feeder's entry in the list, worst first. The lower its `rank`, the worse. */
export function troubles(feeder) {
  const { status, dead_buses, open_lines, unacknowledged, faulty_meters, silent_meters, warnings } = feeder;
  return [
    [status === "failed", "bad", "Failed", "Failed"],
    [dead_buses, "bad", `${plural(dead_buses, "bus", "buses")} without supply`, "Outage"],
    [open_lines.length, "bad", plural(open_lines.length, "open line"), "Line open", "open"],
    [unacknowledged, "bad", plural(unacknowledged, "unacknowledged event"), null, "warn"],
    [feeder.silent, "warn", `No data for ${duration(feeder.age)}`, "Silent"],
    [faulty_meters, "warn", plural(faulty_meters, "faulty meter")],
    [silent_meters, "warn", plural(silent_meters, "silent meter")],
    [status === "inconsistent", "warn", "Readings do not fit"],
    [warnings, "warn", plural(warnings, "problem")],
  ]
    .map(([present, tone, text, headline, icon = tone], rank) => present && { rank, tone, text, headline, icon })
    .filter(Boolean);
}

/** Past the worst trouble, the next decides, and so on. */
export const urgency = (feeder) => troubles(feeder).reduce((sum, { rank }) => sum + 2 ** -rank, 0);

/** The state of the grid comes before that of the estimate, which may have settled long before an outage. */
export function Headline({ feeder, status = feeder.status }) {
  const worst = troubles(feeder).find((trouble) => trouble.headline);
  if (!worst) return html`<${Status} status=${status} />`;
  return html`<${Badge} tone=${worst.tone} icon=${worst.icon}>${worst.headline}<//>`;
}

function* findings({ summary, definition, topology, lines, events }) {
  if (summary.silent) {
    const text = `No sample has arrived for ${duration(summary.age)}. The grid may have changed since.`;
    yield ["warn", "warn", "Stale data.", text];
  }
  const dead = topology.dead_buses ?? [];
  if (dead.length) yield ["bad", "bad", `${plural(dead.length, "bus has", "buses have")} no supply.`, someOf(dead)];
  for (const id of summary.open_lines) {
    const opening = events.findLast((event) => event.kind === "line_opened" && event.element === id);
    const line = lines.find((each) => each.id === id) ?? opening;
    const since = opening ? `Since ${moment(opening.t)}.` : "";
    if (line?.state !== "closed") yield ["bad", "open", `${line ? lineTitle(line) : `Line ${labelled(id)}`} is open.`, since];
  }
  const names = new Map(definition.meters?.map(({ id, name }) => [id, name]));
  const blaming = topology.problems.filter((problem) => problem.meter != null);
  for (const [state, own] of Map.groupBy(blaming, ({ code }) => (code === "meter_silent" ? "silent" : "faulty"))) {
    const meters = [...new Set(own.map(({ meter }) => labelled(meter, names.get(meter))))];
    const title = meters.length > 1 ? `${meters.length} meters are ${state}.` : `Meter ${meters[0]} is ${state}.`;
    yield ["warn", "warn", title, meters.length > 1 ? someOf(meters) : sentence(own[0].detail)];
  }
  if (topology.status === "inconsistent")
    yield ["warn", "warn", "The readings do not fit the model.", "Problems gives the likely cause."];
}

export function Condition(props) {
  const found = [...findings(props)];
  return html`
    <section class="standing condition" aria-label="Now">
      <h2>Now</h2>
      <ul tabindex="0">
        ${found.map(
          ([tone, icon, title, text]) =>
            html`<li class=${tone}><${Icon} name=${icon} /><div><strong>${title}</strong> <span>${text}</span></div></li>`,
        )}
        ${found.length === 0 && html`<li class="idle quiet"><${Icon} name="idle" />No outage, open line or faulty meter</li>`}
      </ul>
    </section>
  `;
}
