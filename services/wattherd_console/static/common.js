// What both pages share. All text reaches the page through text nodes, never as markup.

export const session = { token: "", timezone: "UTC", currency: "EUR", now: Date.now() };

export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

const UNREACHABLE = "Wattherd cannot be reached.";
const OVERDUE_MS = 4000;
// Every read that is under way, and why one has failed in this round of polling.
let reads = new AbortController();
let outage;

function unanswered(method = "GET") {
  outage = UNREACHABLE;
  throw new ApiError(0, method === "GET" ? UNREACHABLE : `${UNREACHABLE} Check whether this was saved.`);
}

export async function call(path, { method = "GET", query = {}, body, headers } = {}) {
  const given = Object.entries(query).filter(([, value]) => (value ?? "") !== "");
  const { token } = session;
  const reply = await fetch(`api/v1/${path}${given.length ? `?${new URLSearchParams(given)}` : ""}`, {
    method,
    headers: { Authorization: `Bearer ${token}`, "Content-Type": "application/json", ...headers },
    body: body && JSON.stringify(body),
    signal: AbortSignal.any([AbortSignal.timeout(60_000), ...(method === "GET" ? [reads.signal] : [])]),
  }).catch(() => unanswered(method));
  if (reply.headers.has("WWW-Authenticate") && token === session.token) location.replace(session.signIn ?? "sign-in");
  if (reply.ok) return reply;
  const detail = (await reply.json().catch(() => ({}))).detail ?? `Error ${reply.status}.`;
  if (reply.status >= 500 && method === "GET") outage = sentence(detail);
  throw new ApiError(reply.status, sentence(detail));
}

/** Headers that save a form only over the record that it showed, or with none only as a new one. */
export const basedOn = (etag) => (etag ? { "If-Match": `"${etag}"` } : { "If-None-Match": "*" });

export async function api(path, options) {
  const reply = await call(path, options);
  return reply.status === 204 ? null : reply.json().catch(() => unanswered(options?.method));
}

const answers = () =>
  fetch("api/v1/health", { signal: AbortSignal.timeout(OVERDUE_MS) }).then(
    () => true,
    () => false,
  );

/** With a cause, marks the page and its dialogs as out of date. With none, as live. */
function markStale(cause) {
  document.body.classList.toggle("stale", Boolean(cause));
  const since = session.shownAt && ` What you see is from ${when(session.shownAt)}.`;
  const note = () => h(".outage", { role: "status" }, alertBox("critical", cause, since));
  if (cause) show($("#problems, #alerts"), note());
  for (const old of document.querySelectorAll(cause ? "dialog > .outage" : ".outage")) old.remove();
  for (const box of cause ? document.querySelectorAll("dialog[open]") : []) box.prepend(note());
}

/**
 * Runs `work` now and then again and again, one at a time, while the page is in view.
 * The page is marked as stale while a round is overdue, and after one whose reads have failed.
 */
export function poll(work, everyMs) {
  let timer, running, again, watchdog;
  // A slow server is waited for. One that does not even answer a probe is given up on.
  function watch(round) {
    watchdog = setTimeout(async () => {
      markStale("Wattherd is slow to answer.");
      const alive = await answers();
      if (running !== round) return;
      if (alive) return watch(round);
      reads.abort();
      reads = new AbortController();
    }, OVERDUE_MS);
  }
  async function run() {
    clearTimeout(timer);
    if (running) return void (again = true);
    running = {};
    let restMs = everyMs;
    try {
      if (outage === UNREACHABLE && !(await answers())) return;
      const started = performance.now();
      outage = null;
      watch(running);
      await work();
      if (outage) return;
      session.shownAt = session.now;
      restMs = Math.max(everyMs, Math.min(3 * (performance.now() - started), OVERDUE_MS));
    } finally {
      clearTimeout(watchdog);
      markStale(outage);
      timer = setTimeout(() => document.hidden || run(), again ? 0 : restMs);
      running = again = false;
    }
  }
  document.addEventListener("visibilitychange", () => document.hidden || run());
  queueMicrotask(run);
  return run;
}

export const $ = (selector, root = document) => root.querySelector(selector);

/** `h("td.num", {title}, child, …)`. Handlers and `style` are set as properties. */
export function h(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const element = document.createElement(tag || "div");
  if (classes.length) element.className = classes.join(" ").trim();
  for (const [key, value] of Object.entries(children[0]?.constructor === Object ? children.shift() : {})) {
    if (key.startsWith("on")) element[key] = value;
    else if (key === "style") Object.assign(element.style, value);
    else if (value !== false && value != null) element.setAttribute(key, value === true ? "" : value);
  }
  element.append(...shown(children));
  return element;
}

const shown = (children) => children.flat(9).filter((child) => child || child === 0);

/** Makes `parent` hold `children`, keeping the nodes that are there, and so the focus. */
export function show(parent, ...children) {
  const focused = document.activeElement;
  patch(parent, [...h("div", ...shown(children)).childNodes]);
  if (focused !== document.activeElement && focused?.isConnected) focused.focus({ preventScroll: true });
}

function patch(parent, wanted) {
  const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;
  const old = new Map();
  for (const node of parent.childNodes) old.set(keyOf(node), [...(old.get(keyOf(node)) ?? []), node]);
  const nodes = wanted.map((node) => adopt(old.get(keyOf(node))?.shift(), node));
  for (const node of [...old.values()].flat()) node.remove();
  nodes.forEach((node, place) => {
    if (parent.childNodes[place] !== node) parent.insertBefore(node, parent.childNodes[place] ?? null);
  });
}

function adopt(node, like) {
  if (!node) return like;
  if (node.nodeType === Node.TEXT_NODE) {
    if (node.data !== like.data) node.data = like.data;
    return node;
  }
  for (const { name } of [...node.attributes]) if (!like.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of like.attributes)
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  node.onclick = like.onclick;
  patch(node, [...like.childNodes]);
  return node;
}

const ICONS = {
  bolt: "M13 2 4 14h7l-1 8 9-12h-7z",
  leaf: "M5 19C3 10 9 4 20 4c0 11-6 17-15 15zM4 20l9-9",
  drop: "M12 3c4 5 7 8 7 11.5a7 7 0 0 1-14 0C5 11 8 8 12 3z",
  clock: "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18zM12 7v5l3 2",
  check: "m5 12 5 5 9-10",
  pause: "M9 5v14M15 5v14",
  alert: "M12 3 2 20h20zM12 10v4M12 17v.01",
  info: "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18zM12 11v5M12 8v.01",
  plug: "M9 3v5M15 3v5M6 8h12v4a6 6 0 0 1-12 0zM12 18v3",
  back: "M9 6 4 11l5 5M4 11h11a5 5 0 0 1 5 5v2",
};

export function icon(name) {
  const [svg, path] = ["svg", "path"].map((tag) =>
    document.createElementNS("http://www.w3.org/2000/svg", tag),
  );
  for (const pair of [
    ["class", "icon"],
    ["viewBox", "0 0 24 24"],
    ["aria-hidden", "true"],
  ])
    svg.setAttribute(...pair);
  path.setAttribute("d", ICONS[name]);
  svg.append(path);
  return svg;
}

export const pill = (text, tone = "", mark) => h(`span.pill.${tone}`, mark && icon(mark), text);
export const alertBox = (tone, ...text) =>
  h(`.alert.${tone}`, icon(tone === "note" ? "info" : "alert"), h("p", ...text.map(withCommands)));
const withCommands = (text) =>
  typeof text === "string"
    ? text.split(/`(wattherd [^`]+)`/).map((part, n) => (n % 2 ? h("code", part) : part))
    : text;
export const big = (value, unit) => h("p.big", value, unit && h("small", unit));
export const facts = (pairs) =>
  h("dl.facts", shown(pairs.map((pair) => pair && h("div", h("dt", pair[0]), h("dd", pair[1])))));

export function bar(share, tone = "good", baseShare = 0, keptShare = 0) {
  const width = (part) => ({ style: { width: `${100 * Math.min(Math.max(part || 0, 0), 1)}%` } });
  return h(
    `.bar.${tone}`,
    { "aria-hidden": "true" },
    h("i.base", width(baseShare)),
    h("i", width(share - baseShare)),
    keptShare > 0 && h("i.kept", width(keptShare)),
  );
}

let toastTimer;
export function toast(text) {
  $("#toast").textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => ($("#toast").textContent = ""), 5000);
}

export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}${/[.?!]$/.test(text) ? "" : "."}`;

const formats = new Map();
function format(Kind, locale, options) {
  const key = JSON.stringify([locale, options]);
  if (!formats.has(key)) formats.set(key, new Kind(locale, options));
  return formats.get(key);
}

export function number(value, digits = Math.abs(value) >= 100 ? 0 : 1) {
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" };
  return value == null ? "–" : format(Intl.NumberFormat, "en-GB", options).format(value);
}

/**
 * A typed number, with a decimal point or comma; null if blank. Throws a sentence that names `label`.
 * Its field must be text with `inputmode="decimal"`: a number field drops the comma of "20,5".
 */
export function readNumber(text, label, { min, max, unit, required, whole } = {}) {
  const typed = text.normalize("NFKC").trim().replace("\u2212", "-");
  const refuse = (why) => {
    throw new RangeError(`${label} ${why}.`);
  };
  if (!typed) return required ? refuse("needs a number") : null;
  if (!/^[+-]?(\d+[.,]?\d*|[.,]\d+)$/.test(typed))
    refuse(whole ? "must be a number, such as 20" : "must be a number, such as 20 or 20.5");
  // A comma before three digits groups thousands for some people, and is a decimal one for others.
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(typed))
    refuse(`is unclear: write ${typed.replace(",", "")} or ${typed.replace(",", ".")}`);
  const value = Number(typed.replace(",", "."));
  if (whole && !Number.isInteger(value)) refuse("must be a whole number");
  if (value < (min ?? -Infinity) || value > (max ?? Infinity)) {
    const range = max == null ? `at least ${min}` : min == null ? `at most ${max}` : `from ${min} to ${max}`;
    refuse(`must be ${range}${unit ? ` ${unit}` : ""}`);
  }
  return Number.isFinite(value) ? value : refuse("is too large");
}

export function money(amount, digits = 2) {
  if (amount == null) return "–";
  if (!/^[A-Z]{3}$/.test(session.currency)) return `${number(+amount, digits)} ${session.currency}`;
  const options = {
    style: "currency",
    currency: session.currency,
    minimumFractionDigits: digits,
    signDisplay: "negative",
  };
  return format(Intl.NumberFormat, "en-GB", options).format(amount);
}

export const perKwh = (perMwh) => `${money(perMwh / 1000, 3)}/kWh`;
export const count = (n, noun) => `${number(n, 0)} ${noun}${n === 1 ? "" : "s"}`;

/** `2026-01-15T17:02` on the fleet's wall clock, whatever zone the browser is in. */
export function wallClock(instant) {
  const options = { dateStyle: "short", timeStyle: "short", timeZone: session.timezone };
  return format(Intl.DateTimeFormat, "sv-SE", options).format(new Date(instant)).replace(" ", "T");
}

export function fromWallClock(text) {
  const asUtc = Date.parse(`${text}Z`);
  const offset = (instant) => Date.parse(`${wallClock(instant)}Z`) - instant;
  return new Date(asUtc - offset(asUtc - offset(asUtc)));
}

/** The time alone for today, with the weekday within a week, and else with the date. */
export function when(instant) {
  if (instant == null) return "–";
  const text = wallClock(instant);
  if (text.slice(0, 10) === wallClock(session.now).slice(0, 10)) return text.slice(11);
  const near = Math.abs(new Date(instant) - session.now) < 6 * 86_400_000;
  return `${day(text, near ? { weekday: "short" } : { day: "numeric", month: "short" })} ${text.slice(11)}`;
}

export const day = (text, options = { weekday: "short", day: "numeric", month: "short" }) =>
  format(Intl.DateTimeFormat, "en-GB", { ...options, timeZone: "UTC" }).format(new Date(text.slice(0, 10)));

export function duration(ms) {
  const minutes = Math.max(0, Math.round(ms / 60_000));
  return minutes < 60
    ? `${minutes} min`
    : `${Math.floor(minutes / 60)} h ${String(minutes % 60).padStart(2, "0")} min`;
}

const REASONS = {
  boost: ["Full power", "good", "bolt"],
  discharge: ["Discharging", "note", "back"],
  waiting: ["Waiting", "note", "clock"],
  starting: ["Starting", "note", "plug"],
  limit: ["Limited", "warning", "pause"],
  done: ["Ready", "", "check"],
  full: ["Full", "", "check"],
  asleep: ["Asleep", "warning", "alert"],
  "not-drawing": ["Not drawing", "warning", "alert"],
  stopped: ["Stopped", "warning", "pause"],
  "out-of-reach": ["Out of reach", "critical", "alert"],
  shadow: ["Not steered", "", "plug"],
  unsteered: ["Not steered", "warning", "alert"],
  unheard: ["Unfinished", "warning", "info"],
  ended: ["Ended", "", "check"],
};
export function statePill({ reason, status }) {
  // A car that takes nothing is called full only if its battery or its need bears that out.
  const shown = reason === "full" && status === "not-drawing" ? status : reason;
  return pill(...(REASONS[shown] ?? ["Charging", "good", "bolt"]));
}

export const PRODUCTS = {
  green: { name: "Green", mark: "leaf" },
  blue: { name: "Blue", mark: "drop" },
  red: { name: "Red", mark: "bolt" },
};

export const placeOf = ({ charger, connector }) => (connector > 1 ? `${charger} #${connector}` : charger);

/** A session's plan as small bars: a phone should not have to load a plotting library for it. */
export function planStrip(steps) {
  const peak = Math.max(...steps.map((step) => Math.abs(step.kw)));
  if (!(peak > 0)) return null;
  const busy = steps.filter((step) => step.kw > 0);
  const label = busy.length
    ? `Planned charging between ${when(busy[0].start)} and ${when(busy.at(-1).end)}`
    : "Planned discharge";
  const bars = steps.map(({ start, end, kw }) =>
    h(`i.${kw > 0 ? "on" : kw < 0 ? "out" : ""}`, {
      title: `${when(start)}: ${number(kw)} kW`,
      style: {
        flex: `${Date.parse(end) - Date.parse(start)} 1 0`,
        height: `${(100 * Math.abs(kw)) / peak}%`,
      },
    }),
  );
  return h(
    "div",
    h(".strip", { role: "img", "aria-label": label }, bars),
    h(
      ".row.apart",
      h("small", when(steps[0].start)),
      h("small", `Plan, up to ${number(peak)} kW`),
      h("small", when(steps.at(-1).end)),
    ),
  );
}
