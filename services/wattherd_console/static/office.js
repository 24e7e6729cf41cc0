// The views of drivers, money and access.

import {
  alertBox,
  api,
  basedOn,
  day,
  h,
  money,
  number,
  pill,
  placeOf,
  session,
  toast,
  wallClock,
  when,
} from "./common.js";
import {
  change,
  closeButton,
  confirmDialog,
  dialog,
  download,
  field,
  formDialog,
  link,
  list,
  primary,
  save,
  secret,
} from "./widgets.js";

const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;

/** Makes a token, and returns what shows it. */
export async function issueToken(scope) {
  const { token, link: address, qr_code } = await api("tokens", { method: "POST", body: scope });
  const forDriver = scope.role === "driver";
  const keep = h("button.primary", { onclick: () => save(qr_code, "wattherd-qr.svg") }, "Save the code");
  return () =>
    dialog(
      `${forDriver ? "Link" : "Token"} for ${scope.name}`,
      h("p.quiet", "It is shown only now. It works, like any earlier one, until you revoke it under Access."),
      forDriver &&
        LOOPBACK.test(new URL(address).hostname) &&
        alertBox("warning", "This link works only on the console’s own machine. Set console.public_url."),
      forDriver ? h("img", { src: qr_code, alt: "The link as a QR code" }) : secret("Token", token),
      secret("Link", address),
      h("footer.row", closeButton(), forDriver && keep),
    );
}

const today = () => wallClock(session.now).slice(0, 10);
const isOver = (until) => (until.includes("T") ? Date.parse(until) <= session.now : until < today());
const held = (holdings) => holdings.filter(({ until }) => !(until && isOver(until)));
const labelOf = ({ id, connector }) => (connector ? `${id}#${connector}` : id);
const labels = (holdings) => held(holdings).map(labelOf).join(", ");
const ERASURE =
  "Their name, tags and links are removed from the store, the archive and the statements. This cannot be undone.";

async function erasureDialog({ id, name }) {
  const path = `drivers/${encodeURIComponent(id)}`;
  const { energy_kwh } = await api(`${path}/unbilled`);
  const owed = energy_kwh ? `${number(energy_kwh, 1)} kWh is not billed yet, and its statement will bear no name. ` : "";
  confirmDialog(`Erase ${name || id}?`, owed + ERASURE, "Erase", path);
}

export const drivers = () => [
  list({
    title: "Drivers",
    path: "drivers",
    keyOf: (d) => d.id,
    empty: "There are no drivers yet.",
    search: "Name, tag or bay",
    actions: [primary("Add a driver", () => driverDialog())],
    columns: [
      ["Driver", (d) => h("span.name", d.name || d.id)],
      ["Account", (d) => d.id, "words.optional"],
      ["Email", (d) => d.email || "–", "words.optional"],
      ["Tags", (d) => labels(d.tags) || "–", "words.optional"],
      ["Bays", (d) => labels(d.bays) || "–", "words.optional"],
      [
        "",
        (d) =>
          h(
            ".row",
            change("New link", async () =>
              (await issueToken({ name: d.id, role: "driver", driver: d.id }))(),
            ),
            change("Edit", () => driverDialog(d)),
            change("Erase", () => erasureDialog(d), "danger"),
          ),
      ],
    ],
  }),
];

/** What is added starts `now`, and the API ends what is left out, so past sessions keep their owner. */
function changed(before, text, parse, now) {
  const wanted = text
    .split(",")
    .map((part) => part.trim())
    .filter(Boolean)
    .map(parse);
  const among = (holdings, one) => holdings.some((other) => labelOf(other) === labelOf(one));
  const added = wanted.filter((one) => !among(before, one)).map((one) => ({ ...one, since: now }));
  return [...before.filter((old) => among(wanted, old)), ...added];
}

function driverDialog(driver) {
  const shown = { tags: held(driver?.tags ?? []), bays: held(driver?.bays ?? []) };
  const fields = [
    field("Account", "id", {
      value: driver?.id,
      required: true,
      maxlength: 64,
      readonly: Boolean(driver),
      hint: "Such as a flat’s or a staff number",
    }),
    field("Name", "name", { value: driver?.name }),
    field("Email", "email", { value: driver?.email, type: "email", wide: true }),
    field("Tags", "tags", { value: driver && labels(driver.tags), hint: "With commas between" }),
    field("Bays", "bays", { value: driver && labels(driver.bays), hint: "Chargers, or charger#connector" }),
  ];
  async function submit({ id, name, email, tags, bays }) {
    const bay = (text) =>
      (([, charger, connector]) => ({ id: charger, connector: connector ? +connector : null }))(
        /^(.*?)(?:#(\d+))?$/.exec(text),
      );
    // The page’s own time may be from before the last owner’s end.
    const now = (await api("overview")).now.replace(/\.\d+/, "");
    const holdings = {
      tags: changed(shown.tags, tags, (tag) => ({ id: tag.toUpperCase() }), now),
      bays: changed(shown.bays, bays, bay, now),
    };
    const body = { ...driver, id, name, email, ...holdings };
    await api("drivers", { method: "POST", body, headers: basedOn(driver?.etag) });
    return () => toast(`${name || id} is saved.`);
  }
  formDialog(driver ? `Edit ${driver.name || driver.id}` : "Add a driver", fields, "Save", submit, {
    intro: "Changes to tags and bays count from now.",
  });
}

function dayState({ waiting_for: [waiting], revision }) {
  if (waiting)
    return waiting === "day"
      ? pill("Running", "note", "clock")
      : pill(`Needs ${waiting.replace("-", " ")}`, "warning", "alert");
  return pill(revision > 1 ? "Restated" : "Settled", "good", "check");
}

export const settlement = () => [
  list({
    title: "Settlement",
    path: "settlement",
    keyOf: (d) => d.day,
    empty: "The ledger has settled nothing yet.",
    size: 14,
    actions: [h("button", { onclick: exportDialog }, "Export")],
    columns: [
      ["Day", (d) => h("b", day(d.day)), "tight"],
      ["State", dayState],
      ["Bought, kWh", (d) => number(d.position_kwh, 1), "num.optional"],
      ["Used, kWh", (d) => number(d.import_kwh - d.export_kwh, 1), "num.optional"],
      ["Short, kWh", (d) => number(d.short_kwh, 1), "num.optional"],
      ["Long, kWh", (d) => number(d.long_kwh, 1), "num.optional"],
      ["Imbalance penalty", (d) => money(d.penalty), "num.optional"],
      ["Cost", (d) => h("b", money(d.cost)), "num"],
    ],
  }),
  list({
    title: "Drivers’ statements",
    path: "statements",
    keyOf: (m) => m.month,
    empty: "There is no month to bill yet.",
    size: 12,
    columns: [
      ["Month", (m) => h("b", day(`${m.month}-01`, { month: "long", year: "numeric" }))],
      ["State", (m) => (m.closed ? pill("Closed", "good", "check") : pill("Draft", "note", "clock"))],
      [
        "",
        (m) =>
          h(
            ".row",
            link("To print", () => download(`statements/${m.month}.html`)),
            link("CSV", () => download(`statements/${m.month}.csv`)),
          ),
      ],
    ],
  }),
];

function exportDialog() {
  const date = (label, name, value) => field(label, name, { type: "date", required: true, value });
  const table = field("One row for each", "table", {
    options: { days: "Day", intervals: "Interval", sessions: "Session" },
    wide: true,
  });
  const fields = [date("From", "from", `${today().slice(0, 8)}01`), date("To", "to", today()), table];
  formDialog("Export the settlement", fields, "Download CSV", ({ table, ...days }) =>
    download(`settlement/${table}.csv`, days),
  );
}

const opens = (t) =>
  t.charger
    ? `The car at ${placeOf(t)}`
    : t.driver
      ? `The sessions of ${t.driver}`
      : t.role === "operator"
        ? "Everything"
        : "Everything, to read";
const inWords = (value) =>
  typeof value !== "object"
    ? String(value)
    : Object.entries(value ?? {})
        .filter(([, part]) => part != null)
        .map(([key, part]) => `${Array.isArray(value) ? "" : `${key} `}${inWords(part)}`)
        .join(", ");
const detailsOf = ({ path, body }) =>
  [path.replace(/^\/api\/v1\/(me\/)?[^/?]*\/?/, ""), inWords(body)].filter(Boolean).join(": ").slice(0, 200);

export const access = () => [
  list({
    title: "Tokens and links",
    path: "tokens",
    keyOf: (t) => t.id,
    empty: "There are none.",
    search: "Name",
    size: 10,
    actions: [primary("New token", tokenDialog)],
    columns: [
      ["Name", (t) => h("span.name", t.name)],
      ["Role", (t) => pill(t.role, t.role === "operator" ? "warning" : "")],
      ["Opens", opens, "words.optional"],
      ["Id", (t) => t.id, "words.optional"],
      ["Made", (t) => when(t.created_at), "num.optional"],
      [
        "",
        (t) =>
          h(
            ".row",
            change(
              "Revoke",
              () =>
                confirmDialog(
                  `Revoke the token of ${t.name}?`,
                  "It stops working at once.",
                  "Revoke",
                  `tokens/${t.id}`,
                ),
              "danger",
            ),
          ),
      ],
    ],
  }),
  list({
    title: "Changes",
    path: "changes",
    keyOf: () => "",
    empty: "Nothing has been changed yet.",
    columns: [
      ["When", (c) => when(c.at), "tight"],
      ["Who", (c) => h("span.name", c.by)],
      ["What", (c) => c.action, "tight"],
      ["Details", detailsOf, "words.optional"],
    ],
  }),
];

function tokenDialog() {
  const fields = [
    field("Whose", "name", { required: true, maxlength: 64 }),
    field("Role", "role", { options: { "read-only": "Read-only", operator: "Operator" } }),
  ];
  formDialog("New token", fields, "Make it", issueToken, {
    intro: "Give each person their own, so that changes bear their name.",
  });
}
