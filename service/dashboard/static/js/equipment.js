// Each regulator's tap and each capacitor's steps, beside what is on record.

import { figures, NOTHING } from "./format.js";
import { Panel, html } from "./parts.js";
import { capacitorText, tapText } from "./symbols.js";

const state = (each, position = each.position) => (each.kind === "tap" ? tapText : capacitorText)({ ...each, position });

export const Equipment = ({ equipment, selected, select }) => html`
  <${Panel} name="equipment" title="Regulators and capacitors">
    <div class="scroll" tabindex="0">
      <table>
        <thead>
          <tr>
            ${["Element", "Now", "On record"].map((name) => html`<th>${name}</th>`)}
          </tr>
        </thead>
        <tbody>
          ${equipment.map(
            (each) => html`
              <tr key=${each.key} class=${each.key === selected?.key ? "selected" : ""} onClick=${() => select(each.key)}>
                <th scope="row" title=${each.id}><bdi>${each.id}</bdi> <small><bdi>${each.name}</bdi></small></th>
                <td>${state(each)} <small>${each.position_std == null ? "not measured" : `± ${figures(each.position_std, 1)}`}</small></td>
                <td>${each.recorded == null ? NOTHING : state(each, each.recorded)}</td>
              </tr>
            `,
          )}
        </tbody>
      </table>
    </div>
  <//>
`;
