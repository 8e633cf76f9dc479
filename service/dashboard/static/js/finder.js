// Finds a bus, line, meter or piece of equipment by its id or its name.

import { useMemo, useState } from "preact/hooks";
import { count } from "./format.js";
import { html } from "./parts.js";
import { shortId } from "./symbols.js";

const OFFERED = 8;

/** Whole names first, then those that begin with the text, then those that hold it. */
function matches(elements, text) {
  const ranks = [[], [], []];
  for (const element of text ? elements.values() : []) {
    const names = [element.id, shortId(element.id), element.name ?? ""].map((name) => name.toLowerCase());
    if (names.includes(text)) ranks[0].push(element);
    else if (names.some((name) => name.startsWith(text))) ranks[1].push(element);
    else if (element.label.toLowerCase().includes(text)) ranks[2].push(element);
  }
  return ranks.flat();
}

export function Finder({ elements, onFind }) {
  const [text, setText] = useState("");
  const wanted = text.trim().toLowerCase();
  const found = useMemo(() => matches(elements, wanted), [elements, wanted]);
  const choose = (element) => {
    onFind(element.key);
    setText("");
  };
  const submit = (event) => {
    event.preventDefault();
    if (found.length) choose(found[0]);
  };
  return html`
    <form class="finder" role="search" onSubmit=${submit}>
      <input type="search" placeholder="Find by name" aria-label="Find by name" value=${text} onInput=${({ target }) => setText(target.value)} />
      ${
        wanted &&
        html`<ul>
          ${found.slice(0, OFFERED).map(
            (element) =>
              html`<li key=${element.key}>
                <button type="button" onClick=${() => choose(element)}><small>${element.kind}</small> ${element.label}</button>
              </li>`,
          )}
          ${found.length > OFFERED && html`<li class="note">${count(found.length - OFFERED)} more</li>`}
          ${found.length === 0 && html`<li class="note">Nothing has such a name.</li>`}
        </ul>`
      }
    </form>
  `;
}
