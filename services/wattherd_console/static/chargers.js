// The view of chargers, and admitting one.

import { alertBox, api, basedOn, count, h, number, pill, placeOf, readNumber, toast, when } from "./common.js";
import { issueSheet, issueToken } from "./links.js";
import {
  change,
  closeButton,
  confirmDialog,
  dialog,
  everything,
  field,
  formDialog,
  guarded,
  list,
  nodeField,
  numberField,
  page,
  primary,
  secret,
} from "./widgets.js";

const CHARGER_STATES = {
  waiting: ["Wants in", "note", "plug"],
  "turned-away": ["Turned away", "critical", "alert"],
  overdrawing: ["Overdrawing", "critical", "alert"],
  refusing: ["Refusing", "critical", "alert"],
  faulted: ["Faulted", "critical", "alert"],
  offline: ["Offline", "warning", "alert"],
  "never-heard": ["Never heard", "warning"],
  "car-waiting": ["Car waiting", "note", "plug"],
  charging: ["Charging", "good", "bolt"],
  "plugged-in": ["Paused", "note", "pause"],
  idle: ["Idle", ""],
  removed: ["Removed", ""],
};
const REMOVAL_STATES = {
  shutting: ["Shutting", "warning", "alert"],
  shut: ["Shut", ""],
  "handing-back": ["Handing back", "warning", "alert"],
  "handed-back": ["Handed back", ""],
};
export const chargerPill = ({ state, removal }) => pill(...(REMOVAL_STATES[removal] ?? CHARGER_STATES[state]));

const notesOf = (c) =>
  [c.detail, c.model, c.protocol, c.in_config_file && "Set in the config file"].filter(Boolean).join(" · ");

const SCANNING = "Whoever scans a code can see and steer the car at that connector, and nothing else.";

const REMOVALS = {
  shut: "It is shut: no tags, and 0 A. It counts against the limits until it has confirmed that.",
  handBack: "Our profiles are cleared, so it can draw its rating. Other chargers give way until it has left the fuse.",
  gone: "It is refused from now on, and counts against no limit. Do this only once it is off the fuse.",
};

function chargerActions(c) {
  if (!c.charger) return change("Admit", () => admitDialog(c));
  const remove = (label, how, text) =>
    change(
      label,
      () => confirmDialog(`${label}: ${c.id}?`, text, label, `chargers/${encodeURIComponent(c.id)}?how=${how}`),
      "danger",
    );
  if (c.state === "removed")
    return [
      remove("Hand back", "handed-back", REMOVALS.handBack),
      !c.in_config_file && remove("It has left", "gone", REMOVALS.gone),
    ];
  return [
    change("QR code", () => linkDialog(c.charger)),
    c.in_config_file ? change("Login", () => loginDialog(c)) : change("Edit", () => admitDialog(c)),
    !c.in_config_file && remove("Remove", "shut", REMOVALS.shut),
  ];
}

export function chargers() {
  const sheet = page.canChange && h("button", { onclick: guarded(() => sheetDialog(all.asked())) }, "QR sheet");
  const all = list({
    title: "Chargers",
    path: "chargers",
    keyOf: (c) => c.id,
    empty: "There are no such chargers.",
    search: "Charger or node",
    filters: {
      All: {},
      "Needing attention": { state: "trouble" },
      ...Object.fromEntries(Object.entries(CHARGER_STATES).map(([state, [name]]) => [name, { state }])),
    },
    actions: [sheet, primary("Add a charger", () => admitDialog({}))],
    columns: [
      ["Charger", (c) => h("span.name", c.id)],
      ["State", chargerPill],
      ["Node", (c) => h("span.name.quiet", c.charger?.node ?? "–"), "optional"],
      [
        "Rating",
        ({ charger: c }) => (c ? `${c.connectors} × ${number(c.max_kw)} kW` : "–"),
        "tight.optional",
      ],
      ["Last heard", (c) => when(c.heard_at), "num.optional"],
      ["Notes", notesOf, "words.optional"],
      ["", (c) => h(".row", chargerActions(c))],
    ],
  });
  return [all];
}

async function sheetDialog(query) {
  const listed = (await everything("chargers", query)).filter((c) => c.charger && c.state !== "removed");
  if (!listed.length) throw new Error("No charger in this list is in service.");
  const ids = listed.map((c) => c.id).sort(new Intl.Collator("en", { numeric: true }).compare);
  const codes = listed.reduce((sum, c) => sum + c.charger.connectors, 0);
  formDialog("Print a sheet of QR codes", [], `Make ${count(codes, "code")}`, () => issueSheet(ids), {
    intro: `Each connector of the ${count(ids.length, "charger")} in this list gets a new, labelled code. For fewer, search first. ${SCANNING}`,
  });
}

const LOGINS = {
  p1: "OCPP, password",
  p2: "OCPP, password and TLS",
  p3: "OCPP, client certificate",
  p0: "OCPP, no proof",
};
const loginOf = (choice) => ({
  security_profile: choice[0] === "p" ? +choice[1] : null,
  new_password: choice === "renew",
});

function loginDialog({ id, security_profile }) {
  const hasPassword = [1, 2].includes(security_profile);
  const now = hasPassword
    ? "A new password replaces the one that it has."
    : security_profile == null
      ? "It has no OCPP login, and needs none if it connects over MQTT. Saving here leaves an MQTT password as it is."
      : `Its login is now “${LOGINS[`p${security_profile}`]}”.`;
  const options = { ...(hasPassword && { renew: "OCPP, a new password" }), ...LOGINS };
  async function submit({ login }) {
    const reply = await api(`chargers/${encodeURIComponent(id)}/login`, { method: "POST", body: loginOf(login) });
    return loginShown(id, reply, `The login of ${id} is saved`);
  }
  formDialog(`Login of ${id}`, [field("Login", "login", { options, wide: true })], "Save", submit, {
    intro: `Its place and rating are in the config file. ${now}`,
  });
}

function loginShown(id, { password, ocpp_url, warnings }, title) {
  if (!password && !ocpp_url && !warnings.length) return () => toast(`${title}.`);
  const login = (password || ocpp_url) && [
    h("p.quiet", "Enter this in the charger.", password && " The password is shown only now."),
    ocpp_url && secret("URL", ocpp_url),
    password && [secret("User name", id), secret("Password", password)],
  ];
  return () =>
    dialog(
      title,
      warnings.map((text) => alertBox("warning", text)),
      login,
      h("footer.row", closeButton()),
    );
}

function linkDialog({ id, connectors }) {
  const options = Object.fromEntries(Array.from({ length: connectors }, (_, n) => [n + 1, n + 1]));
  const submit = ({ connector }) =>
    issueToken({
      name: placeOf({ charger: id, connector }).slice(0, 64),
      role: "driver",
      charger: id,
      connector: +connector,
    });
  formDialog(`QR code for ${id}`, [field("Connector", "connector", { options })], "Make the code", submit, {
    intro: SCANNING,
  });
}

const WIRINGS = [
  "L1,L2,L3",
  "L2,L3,L1",
  "L3,L1,L2",
  "L1,L3,L2",
  "L2,L1,L3",
  "L3,L2,L1",
  "L1,L2",
  "L2,L3",
  "L3,L1",
  "L2,L1",
  "L3,L2",
  "L1,L3",
  "L1",
  "L2",
  "L3",
];

function admitDialog({ id, charger, etag }) {
  const wirings = {
    "?3": "3 phases",
    "?2": "2 phases",
    "?1": "1 phase",
    ...Object.fromEntries(WIRINGS.map((w) => [w, w.replaceAll(",", ", ")])),
    ...Object.fromEntries(["L1,L2", "L2,L3", "L3,L1"].map((w) => [`-${w}`, `1 phase, between ${w.replace(",", " and ")}`])),
  };
  const between = charger?.phases === 1 && charger.wiring?.length === 2;
  const wired = between ? `-${charger.wiring.join()}` : charger?.wiring?.join();
  if (between) wirings[wired] ??= `1 phase, between ${charger.wiring.join(" and ")}`;
  const logins = {
    ...(charger && { keep: "As it is", renew: "OCPP, a new password" }),
    ...LOGINS,
    ...(!charger && { keep: "None: it speaks MQTT" }),
  };
  const fields = [
    field("Id", "id", { value: id, required: true, maxlength: 64, readonly: Boolean(id) }),
    nodeField(charger?.node),
    numberField("Rating of a connector, kW", "max_kw", { value: charger?.max_kw ?? 11.04 }),
    field("Connectors", "connectors", {
      type: "number",
      min: 1,
      max: 64,
      required: true,
      value: charger?.connectors ?? 1,
    }),
    field("Wiring", "wiring", {
      options: wirings,
      value: wired ?? `?${charger?.phases ?? 3}`,
      hint: "Name the phases if you know them",
    }),
    numberField("Least current, A", "min_a", { value: charger?.min_a ?? 6, hint: "0 for DC" }),
    field("Login", "login", { options: logins, wide: true }),
  ];
  async function submit(form) {
    const wiring = form.wiring[0] === "?" ? null : form.wiring.replace("-", "").split(",");
    const placed = {
      ...charger,
      id: id ?? form.id,
      node: form.node,
      max_kw: readNumber(form.max_kw, "The rating", { min: 0.1, unit: "kW", required: true }),
      connectors: +form.connectors,
      min_a: readNumber(form.min_a, "The least current", { min: 0, unit: "A", required: true }),
      wiring,
      phases: form.wiring[0] === "-" ? 1 : (wiring?.length ?? +form.wiring[1]),
    };
    // The voltage may be the supply's, which depends on the phases.
    if (placed.phases !== charger?.phases) delete placed.voltage_v;
    const body = { charger: placed, ...loginOf(form.login) };
    const reply = await api("chargers", { method: "POST", body, headers: basedOn(etag) });
    return loginShown(placed.id, reply, `${placed.id} is admitted on ${placed.node}`);
  }
  formDialog(charger ? `Edit ${id}` : "Admit a charger", fields, charger ? "Save" : "Admit", submit);
}
