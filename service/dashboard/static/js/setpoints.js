// Each DER's setpoints, placed between its limits.

import { feederPath, request } from "./api.js";
import { figures, sentence, words, NOTHING } from "./format.js";
import { Badge, Blank, Panel, html } from "./parts.js";

const STATUSES = {
  optimal: ["good", "good", "Optimal"],
  starting: ["busy", "busy", "Starting"],
  hold: ["warn", "hold", "Hold"],
};

function Gauge({ name, value, low, high, unit, digits }) {
  const text = (number) => (number == null ? NOTHING : digits ? number.toFixed(digits) : figures(number));
  const share = value != null && low != null && high != null && high > low ? (value - low) / (high - low) : null;
  return html`
    <div class="gauge">
      <span class="note">${name}</span>
      <strong>${text(value)} <small>${value != null && unit}</small></strong>
      ${
        low == null && high == null
          ? html`<small class="free">no limits</small>`
          : html`
              <small>${text(low)}</small>
              <div class="track">
                ${share != null && html`<i style=${{ left: `${100 * Math.min(1, Math.max(0, share))}%` }}></i>`}
              </div>
              <small>${text(high)}</small>
            `
      }
    </div>
  `;
}

export function Setpoints({ id, definition, reply, paused, onRefusal }) {
  const ders = definition.buses.filter((bus) => bus.kind === "der");
  if (!ders.length || !reply)
    return html`<${Panel} name="setpoints" title="Setpoints"
      ><${Blank}>${!ders.length && "This feeder has no DER, so it learns from its loads alone."}<//><//
    >`;

  const si = definition.units === "si";
  const [tone, icon, status] = STATUSES[reply.status];
  const toggle = () =>
    request(feederPath(id, `/setpoints/${paused ? "resume" : "pause"}`), { method: "POST" }).catch(onRefusal);
  const tools = html`<${Badge} tone=${tone} icon=${icon}>${status}<//
    ><button onClick=${toggle}>${paused ? "Resume probing" : "Pause probing"}</button>`;
  return html`
    <${Panel} name="setpoints" title="Setpoints" tools=${tools}>
      <div class="scroll" tabindex="0">
        ${reply.status === "hold" && html`<p class="reason"><strong>${words(reply.reason)}.</strong> ${sentence(reply.detail)} The DERs are on local control.</p>`}
        ${ders.map((bus) => {
          const given = reply.setpoints.find((setpoint) => setpoint.bus === bus.id) ?? {};
          return html`
            <div class="unit" key=${bus.id}>
              <h3>
                <bdi>${bus.id}</bdi> <small>${bus.control === "fixed" ? "held fixed" : `${bus.control} control`}</small>
              </h3>
              <${Gauge} name="V" value=${given.v} low=${bus.v_min} high=${bus.v_max} unit="pu" digits=${3} />
              <${Gauge}
                name="Q"
                value=${si ? given.q_mvar : given.q}
                low=${bus.q_min}
                high=${bus.q_max}
                unit=${si ? "Mvar" : "pu"}
              />
              <${Gauge}
                name="P"
                value=${si ? given.p_mw : given.p}
                low=${bus.p_min}
                high=${bus.p_max}
                unit=${si ? "MW" : "pu"}
              />
            </div>
          `;
        })}
      </div>
    <//>
  `;
}
