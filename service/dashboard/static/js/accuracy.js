// What has been learnt of each meter: its errors, its noise at each timescale, and its clock.

import { useState } from "preact/hooks";
import { figures, moment, percent, plural, sentence, withDeviation, words, NOTHING } from "./format.js";
import { Badge, Blank, Panel, html } from "./parts.js";

const channelName = ({ quantity, phase }) => `${quantity === "voltage" ? "V" : "I"}${phase ? ` ${phase}` : ""}`;
const degrees = (angle) => (angle == null ? NOTHING : `${figures(angle, 2)}°`);
const timescale = (seconds) => (seconds < 1 ? `${figures(1000 * seconds, 2)} ms` : `${figures(seconds, 2)} s`);
const ratioError = (channel) => withDeviation(100 * channel.ratio_error, 100 * channel.ratio_error_std);
const angleError = (channel) => withDeviation(channel.angle_error_deg, channel.angle_error_std_deg);

/** The channel whose error is the largest, with that error in words. */
function largest(channels, field, shown) {
  const [worst] = channels.toSorted((a, b) => Math.abs(b[field]) - Math.abs(a[field]));
  return worst ? html`<i>${channelName(worst)}</i> ${shown(worst)}` : NOTHING;
}

const State = ({ meter: { problems, last_seen } }) =>
  problems.length
    ? html`<${Badge} tone="warn">${words(problems[0].code.replace(/^meter_/, ""))}<//>`
    : html`<small>${last_seen == null ? "not heard yet" : "no fault found"}</small>`;

const Headings = ({ names }) =>
  html`<thead>
    <tr>
      ${names.map((name) => html`<th>${name}</th>`)}
    </tr>
  </thead>`;

export function Accuracy({ reply }) {
  const [chosen, choose] = useState(null);
  const meters = reply?.meters.toSorted((a, b) => Math.sign(b.problems.length) - Math.sign(a.problems.length)) ?? [];
  const shown = meters.find(({ id }) => id === chosen) ?? meters[0];
  const learnt = reply?.transformer_class && `instrument transformers of class ${figures(reply.transformer_class, 2)}`;
  return html`
    <${Panel} name="accuracy" title="Meter accuracy" note=${["± one standard deviation", learnt].filter(Boolean).join(" · ")}>
      ${
        shown &&
        html`<div class="halves">
          <div class="scroll" tabindex="0">
            <table>
              <${Headings} names=${["Meter", "State", "Received", "Largest ratio error (%)", "Largest angle error (°)"]} />
              <tbody>
                ${meters.map(
                  (meter) => html`
                    <tr key=${meter.id} class=${meter === shown ? "selected" : ""} onClick=${() => choose(meter.id)}>
                      <th scope="row"><button aria-pressed=${meter === shown}><bdi>${meter.id}</bdi></button> <small><bdi>${meter.name}</bdi></small></th>
                      <td><${State} meter=${meter} /></td>
                      <td>${percent(meter.received, 3)}</td>
                      <td>${largest(meter.channels, "ratio_error", ratioError)}</td>
                      <td>${largest(meter.channels, "angle_error_deg", angleError)}</td>
                    </tr>
                  `,
                )}
              </tbody>
            </table>
          </div>
          <${Particulars} meter=${shown} />
        </div>`
      }
    <//>
  `;
}

function Particulars({ meter }) {
  const { id, bus, device, last_seen, clock, channels, problems } = meter;
  const steps = clock?.steps ? `has made ${plural(clock.steps, "step")}, of ${degrees(clock.offset_deg)} in all` : "has not stepped";
  return html`
    <div class="scroll particulars" tabindex="0">
      <h3><bdi>${id}</bdi> <small><bdi>${meter.name}</bdi></small></h3>
      <p>
        At bus <bdi>${bus}</bdi>, in device <bdi>${device}</bdi>.
        ${last_seen != null && ` Last reading ${moment(last_seen)}. Its clock ${steps}.`}
      </p>
      ${problems.map(({ detail }) => html`<p class="fault">${sentence(detail)}</p>`)}
      ${channels.length ? html`<${Channels} channels=${channels} wander=${clock?.wander ?? []} />` : html`<${Blank}>Nothing has been learnt of it yet.<//>`}
    </div>
  `;
}

/** A column for each channel, and one for the clock that they share. */
function Channels({ channels, wander }) {
  const levels = [...channels.flatMap((channel) => channel.noise), ...wander];
  const timescales = [...new Set(levels.map(({ seconds }) => seconds))].sort((a, b) => a - b);
  const row = (name, cell, clock) => html`
    <tr>
      <th scope="row">${name}</th>
      ${channels.map((channel) => html`<td>${cell(channel)}</td>`)}
      <td>${clock}</td>
    </tr>
  `;
  const noiseRow = (seconds) => {
    const at = (series) => series.find((level) => level.seconds === seconds);
    const noise = (level) => (level ? html`${percent(level.magnitude)}<br />${degrees(level.angle_deg)}` : NOTHING);
    return row(`Noise over ${timescale(seconds)}`, (channel) => noise(at(channel.noise)), degrees(at(wander)?.angle_deg));
  };
  return html`
    <table>
      <${Headings} names=${["Channel", ...channels.map(channelName), "Clock"]} />
      <tbody>
        ${row("Ratio error (%)", ratioError)} ${row("Angle error (°)", angleError)} ${timescales.map(noiseRow)}
      </tbody>
    </table>
  `;
}
