// The service's routes, as the dashboard calls them.

import { useEffect, useRef, useState } from "preact/hooks";

const TOKEN_KEY = "ybus.token";
// A refused token is tried again only this often, so that a forgotten screen does not fill the logs.
const REFUSED_SECONDS = 30;
const RETRY_SECONDS = 5;

// Kept for this tab only, and sent only as a header.
export const token = {
  get: () => sessionStorage.getItem(TOKEN_KEY),
  set: (value) => (value ? sessionStorage.setItem(TOKEN_KEY, value) : sessionStorage.removeItem(TOKEN_KEY)),
};

export const feederPath = (id, route = "") => `v1/feeders/${encodeURIComponent(id)}${route}`;

/** Resolves to the response, or throws an Error with the problem's `status` (0 if there was no answer). */
export async function request(path, { method = "GET", body, signal, seconds = 15 } = {}) {
  const headers = token.get() ? { Authorization: `Bearer ${token.get()}` } : {};
  const json = body && JSON.stringify(body);
  if (json) headers["Content-Type"] = "application/json";
  const signals = [AbortSignal.timeout(1000 * seconds), signal].filter(Boolean);
  let response;
  try {
    response = await fetch(path, { method, headers, body: json, cache: "no-store", signal: AbortSignal.any(signals) });
  } catch {
    throw Object.assign(new Error("The service does not answer."), { status: 0 });
  }
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw Object.assign(new Error(problem.detail ?? `The service answered ${response.status}.`), {
    status: response.status,
  });
}

export const read = async (path, options) => (await request(path, options)).json();

/** A link could not carry the token, so the file is fetched and then saved. */
export async function download(path) {
  const response = await request(path, { seconds: 120 });
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await response.blob());
  link.download = /filename="([^"]+)"/.exec(response.headers.get("Content-Disposition"))?.[1] ?? "";
  link.click();
  URL.revokeObjectURL(link.href);
}

export const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));

/**
 * Reads `path` again and again, `every` seconds after each answer, and at once when `nudge` changes.
 * `data` outlives an error, and `at` is when it was read. With no `path`, nothing is read.
 */
export function usePolled(path, every, { nudge, seconds } = {}) {
  const [state, setState] = useState({});
  const loop = useRef({}).current;
  loop.every = every;
  // A read that is under way may finish first, or frequent nudges would starve a slow one.
  useEffect(() => {
    loop.nudged = true;
    loop.wake?.();
  }, [nudge]);
  useEffect(() => {
    const stop = new AbortController();
    (async () => {
      while (path && !stop.signal.aborted) {
        loop.nudged = false;
        const outcome = await read(path, { signal: stop.signal, seconds }).then(
          (data) => ({ data, error: undefined, at: Date.now() }),
          (error) => ({ error }),
        );
        if (stop.signal.aborted) return;
        setState((before) => ({ ...before, ...outcome }));
        const retry = [401, 403].includes(outcome.error?.status) ? REFUSED_SECONDS : Math.min(RETRY_SECONDS, loop.every);
        if (!loop.nudged) await Promise.race([pause(outcome.error ? retry : loop.every), new Promise((wake) => (loop.wake = wake))]);
      }
    })();
    return () => stop.abort();
  }, [path]);
  return state;
}

const EVENTS_SHOWN = 200;
const LONG_POLL_SECONDS = 10;

/**
 * The newest events, oldest first. A held request says the moment that one is stored. All are then read again, as they
 * are when `nudge` changes, since an old one may have been acknowledged.
 */
export function useEvents(id, nudge) {
  const [events, setEvents] = useState([]);
  useEffect(() => {
    const stop = new AbortController();
    const page = (query) =>
      read(feederPath(id, `/events?${query}`), { signal: stop.signal, seconds: 2 * LONG_POLL_SECONDS });
    (async () => {
      let newest;
      while (!stop.signal.aborted) {
        try {
          const waiting = newest == null ? "" : `&after=${newest}&wait=${LONG_POLL_SECONDS}`;
          const { last_id } = await page(`limit=1${waiting}`);
          const recent = await page(`after=${Math.max(0, last_id - EVENTS_SHOWN)}`);
          newest = recent.last_id;
          if (!stop.signal.aborted) setEvents(recent.events.slice(-EVENTS_SHOWN));
        } catch {
          await pause(1);
        }
      }
    })();
    return () => stop.abort();
  }, [id, nudge]);
  return events;
}
