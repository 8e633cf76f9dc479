// What the panels are built from. Preact writes every value as text, so no name can become markup.

import htm from "htm";
import { h } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";

export const html = htm.bind(h);

const ICONS = {
  good: "M3.5 8.5l3 3 6-7",
  busy: "M8 2a6 6 0 1 0 0 12A6 6 0 0 0 8 2zM8 5v3l2 1.5",
  warn: "M8 2l6.5 11.5h-13zM8 6.5v3M8 11.4v.1",
  bad: "M4 4l8 8M12 4l-8 8",
  idle: "M4 8h8",
  hold: "M6 4v8M10 4v8",
  open: "M1 11h3.5l6-6M11.5 11H15",
  closed: "M1 8h14M5 6.5v3M11 6.5v3",
  tap: "M8 4a4 4 0 1 0 0 8 4 4 0 0 0 0-8zM2.5 13.5l11-11M10.5 2.5h3v3",
  unknown: "M5.7 6a2.3 2.3 0 1 1 3.4 2c-.7.4-1.1.8-1.1 1.7M8 12.4v.1",
};

export const Icon = ({ name }) =>
  html`<svg class="icon" viewBox="0 0 16 16" aria-hidden="true"><path d=${ICONS[name]} /></svg>`;

/** A state as a shape, a word and a colour together. */
export const Badge = ({ tone, icon = tone, children }) =>
  html`<span class="badge ${tone}"><${Icon} name=${icon} />${children}</span>`;

const STATUS_TONES = { settled: "good", learning: "busy", inconsistent: "warn", failed: "bad" };

export const Status = ({ status }) =>
  html`<${Badge} tone=${STATUS_TONES[status]}>${status[0].toUpperCase() + status.slice(1)}<//>`;

export const Panel = ({ name, title, note, tools, children }) => html`
  <section class="panel ${name}" aria-label=${title}>
    <header>
      <h2>${title}</h2>
      ${note && html`<span class="note">${note}</span>`}
      <div class="tools">${tools}</div>
    </header>
    ${children}
  </section>
`;

export const Blank = ({ children }) => html`<p class="blank">${children}</p>`;

export const Banner = ({ tone, icon = tone, title, action, children }) => html`
  <div class="banner ${tone}" role="alert">
    <${Icon} name=${icon} />
    <div><strong>${title}</strong> <span>${children}</span></div>
    ${action}
  </div>
`;

/** A ref for an element, and its inner size as that changes. */
export function useSize() {
  const ref = useRef();
  const [size, setSize] = useState({ width: 0, height: 0 });
  useLayoutEffect(() => {
    const observer = new ResizeObserver(([{ contentRect }]) =>
      setSize({ width: Math.floor(contentRect.width), height: Math.floor(contentRect.height) }),
    );
    observer.observe(ref.current);
    return () => observer.disconnect();
  }, []);
  return [ref, size];
}

/** State that this browser keeps across reloads. */
export function useRemembered(key, initial) {
  const [value, setValue] = useState(() => JSON.parse(localStorage.getItem(key)) ?? initial);
  const remember = (next) => {
    setValue(next);
    localStorage.setItem(key, JSON.stringify(next));
  };
  return [value, remember];
}
