// The views of sessions, chargers and the grid.

import { alertBox, api, bar, facts, fromWallClock, h, number, perKwh, pill, placeOf, planStrip, PRODUCTS, session, show, statePill, toast, wallClock, when } from "./common.js";
import { issueToken } from "./office.js";
import { change, closeButton, confirmDialog, dialog, field, formDialog, link, list, nodeField, page, primary, secret } from "./widgets.js";

const SOURCES = { driver: "Stated", product: "By product", habit: "Learned", default: "Assumed" };

function energy({ energy_kwh, need, risk }) {
  if (!need) return `${number(energy_kwh)} kWh`;
  const target = h("span.quiet", ` / ${need.energy_is_stated ? "" : "≈"}${number(need.energy_kwh)} kWh`);
  return [number(energy_kwh), target, bar(energy_kwh / need.energy_kwh, risk ? "critical" : "good")];
}

const shortfall = (risk) => `${number(risk.shortfall_kwh)} kWh short: ${risk.why}.`;

export const sessionColumns = [
  ["Charger", (s) => link(placeOf(s), () => sessionDialog(s), "name")],
  ["Driver", (s) => h("span.name.quiet", s.user || "–"), "optional"],
  ["State", (s) => (s.risk ? pill("At risk", "critical", "alert") : statePill(s))],
  ["Energy", energy, "gauge"],
  ["Power", (s) => (s.power_kw ? `${number(s.power_kw)} kW` : "–"), "num.optional"],
  ["Due", (s) => when(s.need?.deadline ?? s.ended_at), "num.optional"],
  ["Why", (s) => (s.risk ? shortfall(s.risk) : s.why), "words.optional"],
];

export const sessions = () => [
  list({
    title: "Sessions", path: "sessions", columns: sessionColumns, keyOf: (s) => s.id,
    empty: "There are no such sessions.", search: "Charger or tag",
    filters: { Open: { state: "open" }, "At risk": { at_risk: true }, Closed: { state: "closed" }, All: {} },
  }),
];

function sessionDialog(first) {
  const [body, problem, path] = [h(".stack"), h("p.toned.critical", { role: "alert" }), `sessions/${encodeURIComponent(first.id)}`];
  const act = (label, verb, classes = "") => {
    const onclick = () => api(`${path}/${verb}`, { method: "POST" }).then(() => "", (error) => error.message).then((text) => ((problem.textContent = text), update()));
    return h(`button.${classes}`, { onclick }, label);
  };
  const footer = h("footer.row", closeButton());
  const box = dialog(placeOf(first), body, problem, footer);

  function render(s) {
    const { need, request } = s;
    show(
      body,
      h(".row", statePill(s), request?.product && pill(PRODUCTS[request.product].name, request.product, PRODUCTS[request.product].mark)),
      h("p", s.why),
      s.risk && alertBox("critical", shortfall(s.risk)),
      h("div", energy(s)),
      facts([
        ["Plugged in", when(s.arrival)],
        need ? [`Due (${SOURCES[need.source].toLowerCase()})`, when(need.deadline)] : ["Ended", when(s.ended_at)],
        need && ["Drawing", `${number(s.power_kw)} kW`],
        need && ["Allowed", `${number(s.allowed_kw)} kW`],
        s.soc != null && ["Battery", `${number(100 * s.soc, 0)}%`],
        s.quoted_per_mwh != null && ["Quoted", perKwh(s.quoted_per_mwh)],
        s.user && ["Tag", s.user],
      ]),
      planStrip(s.plan ?? []),
    );
    const steerable = page.canChange && request;
    const resume = act("Follow the plan", "resume");
    show(footer, closeButton(), steerable && [request.stopped ? resume : act("Stop", "stop", "danger"), request.charge_now && !request.stopped ? resume : act("Boost", "boost", "primary")]);
  }
  async function update() {
    if (box.open) render(await api(path));
  }
  render(first);
  const timer = setInterval(() => update().catch(() => {}), 2000);
  box.addEventListener("close", () => (clearInterval(timer), page.refresh()));
  return update();
}

const CHARGER_STATES = {
  waiting: ["Wants in", "note", "plug"],
  "turned-away": ["Turned away", "critical", "alert"],
  overdrawing: ["Overdrawing", "critical", "alert"],
  refusing: ["Refusing", "critical", "alert"],
  faulted: ["Faulted", "critical", "alert"],
  offline: ["Offline", "warning", "alert"],
  "never-heard": ["Never heard", ""],
  charging: ["Charging", "good", "bolt"],
  "plugged-in": ["Paused", "note", "pause"],
  idle: ["Idle", ""],
};
export const chargerPill = ({ state }) => pill(...CHARGER_STATES[state]);

function chargerActions(c) {
  if (!c.charger) return change("Admit", () => admitDialog(c));
  const removal = "It is disconnected, and refused from now on. Switch it off too: it can still draw its fallback.";
  return [
    change("QR code", () => linkDialog(c.charger)),
    !c.in_config_file && change("Edit", () => admitDialog(c)),
    !c.in_config_file && change("Remove", () => confirmDialog(`Remove ${c.id}?`, removal, "Remove", `chargers/${encodeURIComponent(c.id)}`), "danger.optional"),
  ];
}

export const chargers = () => [
  list({
    title: "Chargers", path: "chargers", keyOf: (c) => c.id,
    empty: "There are no such chargers.", search: "Charger or node",
    filters: { All: {}, "Needing attention": { state: "trouble" }, ...Object.fromEntries(Object.entries(CHARGER_STATES).map(([state, [name]]) => [name, { state }])) },
    actions: [primary("Add a charger", () => admitDialog({}))],
    columns: [
      ["Charger", (c) => h("span.name", c.id)],
      ["State", chargerPill],
      ["Node", (c) => h("span.name.quiet", c.charger?.node ?? "–"), "optional"],
      ["Rating", ({ charger: c }) => (c ? `${c.connectors} × ${number(c.max_kw)} kW` : "–"), "tight.optional"],
      ["Last heard", (c) => when(c.heard_at), "num.optional"],
      ["Notes", (c) => [c.detail, c.model, c.protocol].filter(Boolean).join(" · "), "words.optional"],
      ["", (c) => h(".row", chargerActions(c))],
    ],
  }),
];

function linkDialog({ id, connectors }) {
  const options = Object.fromEntries(Array.from({ length: connectors }, (_, n) => [n + 1, n + 1]));
  const submit = ({ connector }) => issueToken({ name: placeOf({ charger: id, connector }).slice(0, 64), role: "driver", charger: id, connector: +connector });
  const intro = "Whoever scans it can see and steer the car that is plugged in at this connector, and nothing else.";
  formDialog(`QR code for ${id}`, [field("Connector", "connector", { options })], "Make the code", submit, { intro });
}

const WIRINGS = ["L1,L2,L3", "L2,L3,L1", "L3,L1,L2", "L1,L3,L2", "L2,L1,L3", "L3,L2,L1", "L1,L2", "L2,L3", "L3,L1", "L2,L1", "L3,L2", "L1,L3", "L1", "L2", "L3"];

function admitDialog({ id, charger }) {
  const wirings = { "?3": "3 phases, order unknown", "?2": "2 phases, unknown which", "?1": "1 phase, unknown which", ...Object.fromEntries(WIRINGS.map((w) => [w, w.replaceAll(",", ", ")])) };
  const logins = { ...(charger && { keep: "As it is", renew: "OCPP, a new password" }), p1: "OCPP, password", p2: "OCPP, password and TLS", p3: "OCPP, client certificate", p0: "OCPP, no proof", ...(!charger && { keep: "None: it speaks MQTT" }) };
  const fields = [
    field("Id", "id", { value: id, required: true, maxlength: 64, readonly: Boolean(id) }),
    nodeField(charger?.node),
    field("Rating of a connector, kW", "max_kw", { type: "number", step: "any", min: 0.1, required: true, value: charger?.max_kw ?? 11.04 }),
    field("Connectors", "connectors", { type: "number", min: 1, max: 64, required: true, value: charger?.connectors ?? 1 }),
    field("Wiring", "wiring", { options: wirings, value: charger?.wiring?.join() ?? `?${charger?.phases ?? 3}` }),
    field("Least current, A", "min_a", { type: "number", step: "any", min: 0, required: true, value: charger?.min_a ?? 6, hint: "0 for DC" }),
    field("Login", "login", { options: logins, wide: true }),
  ];
  async function submit(form) {
    const wiring = form.wiring[0] === "?" ? null : form.wiring.split(",");
    const placed = { ...charger, id: id ?? form.id, node: form.node, max_kw: +form.max_kw, connectors: +form.connectors, min_a: +form.min_a, wiring, phases: wiring?.length ?? +form.wiring[1] };
    const body = { charger: placed, security_profile: form.login[0] === "p" ? +form.login[1] : null, new_password: form.login === "renew" };
    const { password, ocpp_url, warnings } = await api("chargers", { method: "POST", body });
    if (!password && !warnings.length) return () => toast(`${placed.id} is on ${placed.node}.`);
    const login = password && [h("p.quiet", "Enter these in the charger. The password is shown only now."), ocpp_url && secret("URL", ocpp_url), secret("User name", placed.id), secret("Password", password)];
    return () => dialog(`${placed.id} is admitted`, warnings.map((text) => alertBox("warning", text)), login, h("footer.row", closeButton()));
  }
  formDialog(charger ? `Edit ${id}` : "Admit a charger", fields, charger ? "Save" : "Admit", submit);
}

export function nodeBar(node) {
  const load = node.base_kw + node.charging_kw;
  return bar(node.used, node.used > 1.02 ? "critical" : "good", load > 0 ? (Math.min(node.used, 1) * node.base_kw) / load : 0);
}

function limitOf(n) {
  const parts = [n.limit_kw != null && `${number(n.limit_kw)} kW${n.limit_until ? ` until ${when(n.limit_until)}` : ""}`, n.limit_a != null && `${number(n.limit_a, 0)} A`, n.soft_limit_kw != null && `soft ${number(n.soft_limit_kw)} kW`];
  return parts.filter(Boolean).join(" · ") || "–";
}

const ASKS = { limit_kw: (kw) => `Cap at ${number(kw)} kW`, shed_kw: (kw) => `Shed ${number(kw)} kW`, shed_fraction: (share) => `Shed ${number(100 * share, 0)}%`, price_per_mwh: (p) => `Price ${perKwh(p)}`, surcharge_per_mwh: (p) => `Surcharge ${perKwh(p)}` };
const askOf = ([first, ...more]) => Object.entries(ASKS).map(([key, words]) => first?.[key] != null && `${words(first[key])}${more.length ? `, and ${more.length} more` : ""}`);

export const grid = () => [
  list({
    title: "Grid", path: "nodes", keyOf: (n) => n.id, empty: "There are no nodes.", search: "Node",
    filters: { "As a tree": {}, "Fullest first": { tightest: true } },
    actions: [primary("Set a limit", () => limitDialog())],
    columns: [
      ["Node", (n) => h("span.name", { style: { marginLeft: `${1.1 * n.depth}rem` } }, n.depth > 0 && h("span.quiet", { "aria-hidden": "true" }, "└ "), n.id)],
      ["Use", (n) => n.used != null && nodeBar(n), "wide-gauge"],
      ["Headroom", (n) => (n.headroom_kw == null ? "No limit" : h(n.used > 1.02 ? "b.toned.critical" : "b", `${number(n.headroom_kw)} kW`)), "num"],
      ["Charging", (n) => `${number(n.charging_kw)} kW`, "num.optional"],
      ["Other load", (n) => `${number(n.base_kw)} kW${n.metered ? ", metered" : ""}`, "num.optional"],
      ["L1 / L2 / L3", (n) => `${n.load_a.map((amps) => number(amps, 0)).join(" / ")} A`, "num.optional"],
      ["Limit", limitOf, "num.optional"],
      ["Cars", (n) => number(n.cars, 0), "num.optional"],
    ],
  }),
  list({
    title: "Temporary limits", path: "limits", keyOf: (l) => `${l.area} ${l.id}`, empty: "None is set.", size: 10,
    columns: [
      ["Node", (l) => h("span.name", l.node)],
      ["Limit", (l) => `${number(l.limit_kw)} kW${l.whole_load ? "" : " for cars"}`, "tight"],
      ["When", (l) => `${when(l.start)} to ${when(l.end)}`],
      ["", (l) => h(".row", l.from_event ? h("small", "From an event") : change("Lift", () => confirmDialog(`Lift the limit on ${l.node}?`, "Cars may then use the room at once.", "Lift", `limits/${encodeURIComponent(l.id)}?area=${encodeURIComponent(l.area)}`)))],
    ],
  }),
  list({
    title: "Grid operators’ events", path: "grid-events", keyOf: (e) => `${e.area} ${e.event.id}`, empty: "None has come.", size: 10,
    columns: [
      ["Event", (e) => h("span.name", e.event.id)],
      ["State", (e) => pill(e.state, { active: "warning", scheduled: "note" }[e.state])],
      ["Node", (e) => h("span.name.quiet", e.event.node), "optional"],
      ["Asks", (e) => askOf(e.event.periods)],
      ["When", ({ event: { periods } }) => periods.length > 0 && `${when(periods[0].start)} to ${when(periods.at(-1).end)}`, "optional"],
    ],
  }),
];

function limitDialog() {
  const time = (label, name, hours) => field(label, name, { type: "datetime-local", required: true, value: wallClock(session.now + hours * 3_600_000) });
  const fields = [nodeField(), field("Limit on its whole load, kW", "limit_kw", { type: "number", step: "any", min: 0, required: true }), time("From", "start", 0), time("Until", "end", 2)];
  async function submit({ node, limit_kw, start, end }) {
    await api("limits", { method: "POST", body: { node, limit_kw: +limit_kw, start: fromWallClock(start), end: fromWallClock(end) } });
    return () => toast(`${node} is limited to ${limit_kw} kW.`);
  }
  formDialog("Set a temporary limit", fields, "Set the limit", submit, { intro: `It is kept like a fuse. Times are in ${session.timezone}.` });
}
