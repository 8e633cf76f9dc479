// The events that nobody has acknowledged yet. Each has its own row, and its own acknowledgement.

import { useState } from "preact/hooks";
import { feederPath, request } from "./api.js";
import { kindOf } from "./events.js";
import { count, moment, sentence } from "./format.js";
import { Icon, html } from "./parts.js";

const SHOWN = 50;
const LONGEST_NOTE = 2000;

const isTrip = (event) => event.kind === "line_opened";

export function Alarms({ id, alarms, total, onAcknowledged }) {
  const ranked = alarms.toSorted((a, b) => isTrip(b) - isTrip(a) || b.id - a.id).slice(0, SHOWN);
  const hidden = Math.max(total, alarms.length) - ranked.length;
  return html`
    <section class="standing alarms" aria-label="Alarms">
      <h2>To acknowledge${alarms.length > 1 && ` (${count(ranked.length + hidden)})`}</h2>
      <ul tabindex="0">
        ${ranked.map((event) => html`<${Alarm} key=${event.id} id=${id} event=${event} onAcknowledged=${onAcknowledged} />`)}
        ${ranked.length === SHOWN && hidden > 0 && html`<li class="idle quiet">${count(hidden)} more follow these</li>`}
        ${alarms.length === 0 && html`<li class="idle quiet"><${Icon} name="idle" />No unacknowledged alarm</li>`}
      </ul>
    </section>
  `;
}

function Alarm({ id, event, onAcknowledged }) {
  const [writing, write] = useState(false);
  const [refusal, setRefusal] = useState(null);
  const { icon, title } = kindOf(event);
  const submit = (submitted) => {
    submitted.preventDefault();
    const body = { note: submitted.target.elements.note.value.trim() };
    request(feederPath(id, `/events/${event.id}/acknowledge`), { method: "POST", body }).then(onAcknowledged, setRefusal);
  };
  return html`
    <li class=${event.kind.startsWith("meter_") ? "warn" : "alarm"}>
      <${Icon} name=${icon} />
      <div role="alert"><strong>${title(event)}</strong> <span>at ${moment(event.t)}</span></div>
      ${
        writing
          ? html`<form onSubmit=${submit}>
              <input
                name="note"
                aria-label="Note"
                placeholder="Note, for every reader"
                maxlength=${LONGEST_NOTE}
                autocomplete="off"
                ref=${focusOnce}
              />
              <button>Confirm</button>
              <button type="button" onClick=${() => write(false)}>Cancel</button>
              ${refusal && html`<p>${sentence(refusal.message)}</p>`}
            </form>`
          : html`<button onClick=${() => write(true)}>Acknowledge</button>`
      }
    </li>
  `;
}

const focusOnce = (input) => input?.focus();
