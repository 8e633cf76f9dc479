// Everything outside one feeder's page: the list of feeders, the first steps, and the token prompt.

import { useState } from "preact/hooks";
import { Headline, troubles, urgency } from "./condition.js";
import { count, percent, sentence } from "./format.js";
import { Badge, Banner, Icon, html } from "./parts.js";

const TABS = 6;
const CARDS = 120;

const linkTo = (feeder) => `#/feeders/${feeder.id}`;

const worstFirst = (feeders) =>
  feeders
    .map((feeder) => [urgency(feeder), feeder])
    .sort((a, b) => b[0] - a[0])
    .map(([, feeder]) => feeder);

export function FeederTabs({ feeders, current }) {
  const shown = worstFirst(feeders).filter((feeder, place) => place < TABS || feeder.id === current);
  const tone = (feeder) => troubles(feeder)[0]?.tone ?? (feeder.status === "learning" ? "busy" : "good");
  return html`
    <nav aria-label="Feeders">
      ${feeders.length > 0 && html`<a href="#/feeders" aria-current=${current ? null : "page"}>All feeders (${count(feeders.length)})</a>`}
      ${shown.map(
        (feeder) => html`
          <a
            key=${feeder.id}
            href=${linkTo(feeder)}
            title=${[feeder.name, troubles(feeder)[0]?.text ?? feeder.status].filter(Boolean).join(": ")}
            aria-current=${feeder.id === current ? "page" : null}
          >
            <span class=${tone(feeder)}><${Icon} name=${tone(feeder)} /></span>${feeder.id}
          </a>
        `,
      )}
    </nav>
  `;
}

export function Overview({ feeders, missing }) {
  const [search, setSearch] = useState("");
  const found = feeders.filter(({ id, name }) => `${id} ${name ?? ""}`.toLowerCase().includes(search.toLowerCase()));
  const troubled = feeders.filter(urgency).length;
  return html`
    ${missing && html`<${Banner} tone="warn" title="No such feeder.">There is no feeder “${missing}”, or this token does not reach it.<//>`}
    <div class="heading">
      <h1>Feeders</h1>
      <span class="note"
        >${troubled ? `${count(troubled)} of ${count(feeders.length)} to look at, shown first` : "None needs attention"}</span
      >
      <input
        type="search"
        placeholder="Find a feeder"
        aria-label="Find a feeder"
        onInput=${(event) => setSearch(event.target.value)}
      />
    </div>
    <div class="cards">
      ${worstFirst(found)
        .slice(0, CARDS)
        .map((feeder) => html`<${Card} key=${feeder.id} feeder=${feeder} />`)}
    </div>
    ${found.length > CARDS && html`<p class="note">${count(found.length - CARDS)} more. Find one by its name.</p>`}
  `;
}

const Card = ({ feeder }) => html`
  <a class="card ${troubles(feeder)[0]?.tone ?? ""}" href=${linkTo(feeder)}>
    <header>
      <h2>${feeder.id} <bdi>${feeder.name}</bdi></h2>
      <${Headline} feeder=${feeder} />
    </header>
    <dl>
      <div>
        <dt>Expected error</dt>
        <dd>${percent(feeder.expected_error)}</dd>
      </div>
      <div>
        <dt>Samples</dt>
        <dd>${count(feeder.samples)}</dd>
      </div>
      <div>
        <dt>Nodes</dt>
        <dd>${count(feeder.nodes)}</dd>
      </div>
    </dl>
    <footer>
      ${troubles(feeder).map(({ tone, icon, text }) => html`<${Badge} tone=${tone} icon=${icon}>${text}<//>`)}
      ${feeder.age == null && html`<${Badge} tone="idle">No data yet<//>`}
      ${feeder.age != null && !feeder.silent && html`<${Badge} tone="good">Receiving<//>`}
      ${feeder.paused && html`<${Badge} tone="idle" icon="hold">Probing paused<//>`}
    </footer>
    ${feeder.failure && html`<p class="note">${sentence(feeder.failure)}</p>`}
  </a>
`;

export function GettingStarted() {
  const url = new URL(".", location.href).href.replace(/\/$/, "");
  const steps = [
    [
      "Watch a simulated grid",
      "Thirteen buses stream their phasors here, and a line trips after half a minute.",
      `ybus simulate D --rate 10 --trip 300 --url ${url}`,
    ],
    [
      "Declare your own feeder",
      "Start from an OpenDSS, pandapower or MATPOWER file, or write the definition by hand.",
      `ybus init network.json > feeder.json\nybus declare feeder.json --feeder north --url ${url}`,
    ],
    [
      "Send its samples",
      "Replay a recording, or forward live C37.118 streams.",
      `ybus send recording.csv --url ${url} --feeder north\nybus gateway gateway.toml`,
    ],
  ];
  return html`
    <div class="sheet wide">
      <h1>No feeders yet</h1>
      <p>The service is running. A feeder appears here as soon as it is declared.</p>
      <ol>
        ${steps.map(
          ([title, text, command]) =>
            html`<li>
              <h2>${title}</h2>
              <p>${text}</p>
              <pre>${command}</pre>
            </li>`,
        )}
      </ol>
      <p>
        Every route is in the <a href="docs">API reference</a>. If the service has tokens, commands read
        <code>YBUS_TOKEN</code>.
      </p>
    </div>
  `;
}

export function SignIn({ refusal, onToken }) {
  const submit = (event) => {
    event.preventDefault();
    onToken(event.target.elements.token.value.trim());
  };
  return html`
    <form class="sheet" onSubmit=${submit}>
      <h1>This service needs a token</h1>
      <p>Enter an operator's or an administrator's token. It is kept in this tab until you close it.</p>
      <label>Token <input name="token" type="password" autocomplete="off" pattern="[ -~]+" required autofocus /></label>
      ${
        refusal &&
        html`<${Banner} tone="bad" title="Token refused."
          >${refusal.status === 401 ? "The service does not know it." : sentence(refusal.message)}<//
        >`
      }
      <button class="primary">Sign in</button>
    </form>
  `;
}
