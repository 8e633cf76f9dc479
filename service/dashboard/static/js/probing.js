// The record of probing: each DER's controller, the newest rounds, and who paused.

import { feederPath, usePolled } from "./api.js";
import { clock, figures, moment, plural, sentence, words, NOTHING } from "./format.js";
import { Badge, Blank, Panel, html } from "./parts.js";

const ROUNDS_SHOWN = 40;
const STATES = {
  following: ["good", "Follows"],
  learning: ["busy", "On trial"],
  left_out: ["bad", "Left out"],
  fixed: ["idle", "Fixed"],
};

const signed = (value) => (value > 0 ? "+" : "") + figures(value, 2);
const quantities = (values) => values.map(([kind, value]) => `${kind.toUpperCase()} ${signed(value)} pu`).join(", ");
const who = ({ by, address }) => (address ? `${by} (${address})` : by);

function Controllers({ ders }) {
  return html`<table aria-label="Controllers">
    <thead>
      <tr>
        ${["DER", "Controller", "Delay", "Offset"].map((name) => html`<th scope="col">${name}</th>`)}
      </tr>
    </thead>
    <tbody>
      ${ders.map(({ bus, state, detail, delay, offset }) => {
        const [tone, name] = STATES[state];
        const offsets = quantities(Object.entries(offset).filter(([, value]) => value)) || "none";
        return html`<tr key=${bus}>
          <th scope="row"><bdi>${bus}</bdi></th>
          <td><${Badge} tone=${tone}>${name}<//>${detail && html`<p class="note">It ${detail}.</p>`}</td>
          <td>${delay == null ? NOTHING : delay ? plural(delay, "round") : "none"}</td>
          <td>${state === "following" ? offsets : NOTHING}</td>
        </tr>`;
      })}
    </tbody>
  </table>`;
}

function Move({ setpoint }) {
  const changes = ["v", "q", "p"].map((kind) => [kind, setpoint[`d${kind}`]]).filter(([, value]) => value != null);
  if (!changes.length) return null;
  const verdict = setpoint.followed == null ? "" : setpoint.followed ? "met" : "missed";
  const read = Object.entries(setpoint.measured ?? {}).map(([kind, value]) => `${kind} = ${figures(value, 5)} pu`);
  return html`<span class="move" title=${read.length ? `Then measured: ${read.join(", ")}` : null}>
    <bdi>${setpoint.bus}</bdi>: ${quantities(changes)} <b class=${verdict}>${verdict}</b>
  </span>`;
}

const Round = ({ round }) => html`
  <tr>
    <td title=${round.t != null && `Meter time ${moment(round.t)}`}>${clock(round.at)}</td>
    <td>${words(round.status)}${round.reason && html`<p class="note">${words(round.reason)}</p>`}</td>
    <td>${sentence(round.detail)}${round.setpoints.map((setpoint) => html`<${Move} setpoint=${setpoint} />`)}</td>
    <td>${round.fetched_by.length ? round.fetched_by.map(who).join(", ") : html`<i>nobody</i>`}</td>
  </tr>
`;

const Pause = ({ pause }) => html`
  <tr>
    <td title=${moment(pause.at)}>${clock(pause.at)}</td>
    <td><strong>${pause.action === "pause" ? "Paused" : "Resumed"}</strong></td>
    <td colspan="2">by <bdi>${who(pause)}</bdi></td>
  </tr>
`;

function Log({ id }) {
  const { data: log } = usePolled(feederPath(id, `/setpoints/log?last=${ROUNDS_SHOWN}`), 2);
  if (!log?.rounds.length && !log?.pauses.length) return html`<${Blank}>${log && "No round has been published."}<//>`;
  const ders = log.rounds.findLast((round) => round.ders.length)?.ders ?? [];
  const since = log.rounds.length < ROUNDS_SHOWN ? 0 : log.rounds[0].at;
  const pauses = log.pauses.filter(({ at }) => at >= since);
  const rows = [...log.rounds, ...pauses].sort((a, b) => a.at - b.at).reverse();
  return html`
    <div class="halves">
      ${ders.length > 0 && html`<div class="scroll" tabindex="0"><${Controllers} ders=${ders} /></div>`}
      <div class="scroll" tabindex="0">
        <table aria-label="Rounds">
          <thead>
            <tr>
              ${["Time", "Status", "Change from the baseline", "Fetched by"].map(
                (name) => html`<th scope="col">${name}</th>`,
              )}
            </tr>
          </thead>
          <tbody>
            ${rows.map((row) => (row.action ? html`<${Pause} pause=${row} />` : html`<${Round} round=${row} />`))}
          </tbody>
        </table>
      </div>
    </div>
  `;
}

export const ProbingLog = ({ id, definition }) =>
  definition.buses.some((bus) => bus.kind === "der") &&
  html`<${Panel} name="probing" title="Probing log" note="newest first, UTC"><${Log} id=${id} /><//>`;
