// The frame: which page is shown, and whether the service still answers.

import { render } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { token, usePolled } from "./api.js";
import { Feeder } from "./feeder.js";
import { clock, duration, sentence } from "./format.js";
import { FeederTabs, GettingStarted, Overview, SignIn } from "./pages.js";
import { Badge, Banner, Blank, html } from "./parts.js";

// The list of feeders is the heartbeat. A service that hangs is as lost as one that refuses.
const HEARTBEAT_SECONDS = 1;
const LOST_AFTER_SECONDS = 5;

function useHash() {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => addEventListener("hashchange", () => setHash(location.hash)), []);
  return hash;
}

/** Changes when a feeder starts afresh, so that its page does too. */
function useGeneration(feeder) {
  const seen = useRef({ generation: 0 });
  if (feeder && feeder.id === seen.current.id && feeder.samples < seen.current.samples) seen.current.generation += 1;
  Object.assign(seen.current, { id: feeder?.id, samples: feeder?.samples });
  return seen.current.generation;
}

function App() {
  const [attempt, setAttempt] = useState(0);
  const { data, error, at } = usePolled("v1/feeders", HEARTBEAT_SECONDS, {
    nudge: attempt,
    seconds: LOST_AFTER_SECONDS,
  });
  const hash = useHash();
  const feeders = data?.feeders ?? [];
  const wanted =
    /^#\/feeders\/(.+)$/.exec(hash)?.[1] ?? (hash !== "#/feeders" && feeders.length === 1 ? feeders[0].id : null);
  const feeder = feeders.find(({ id }) => id === wanted);
  const generation = useGeneration(feeder);
  const locked = error?.status === 401 || error?.status === 403;
  const lost = error && !locked;
  const present = (value) => {
    token.set(value);
    setAttempt(attempt + 1);
  };

  let page;
  if (locked) page = html`<${SignIn} refusal=${token.get() && error} onToken=${present} />`;
  else if (!data) page = !lost && html`<${Blank}>Connecting…<//>`;
  else if (feeder) page = html`<${Feeder} key="${feeder.id}/${generation}" summary=${feeder} lost=${lost} />`;
  else if (!feeders.length) page = html`<${GettingStarted} />`;
  else page = html`<${Overview} feeders=${feeders} missing=${wanted} />`;

  return html`
    <header class="top">
      <a class="brand" href="#/feeders"><img src="static/icon.svg" alt="" />ybus</a>
      <${FeederTabs} feeders=${locked ? [] : feeders} current=${wanted} />
      <div class="session">
        ${lost ? html`<${Badge} tone="bad">Offline<//>` : data && !locked && html`<${Badge} tone="good">Connected<//>`}
        <a href="docs">API</a>
        ${token.get() && !locked && html`<button onClick=${() => present(null)}>Sign out</button>`}
      </div>
    </header>
    <main class=${lost ? "outdated" : ""}>
      ${
        lost &&
        html`<${Banner} tone="bad" title="Connection lost.">
          ${sentence(error.message)}
          ${at && ` What is shown is from ${clock(at / 1000)} UTC, ${duration((Date.now() - at) / 1000)} ago.`} Trying
          again…
        <//>`
      }
      ${page}
    </main>
  `;
}

render(html`<${App} />`, document.getElementById("app"));
