// The view of drivers' accounts.

import { api, basedOn, day, h, number, pill, session, toast, wallClock, when } from "./common.js";
import { issueToken } from "./links.js";
import { change, confirmDialog, field, formDialog, list, primary } from "./widgets.js";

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

const isInstant = (edge) => edge.includes("T");
const shownEdge = (edge) =>
  isInstant(edge) ? when(edge) : day(edge, { day: "numeric", month: "short", year: "numeric" });
const dayOf = (edge) => (edge && isInstant(edge) ? wallClock(edge).slice(0, 10) : (edge ?? ""));

function period({ state, since, until }) {
  if (state === "open") return until ? pill(`Ends ${shownEdge(until)}`, "note") : null;
  return state === "ended" ? pill(`Ended ${shownEdge(until)}`, "warning") : pill(`Starts ${shownEdge(since)}`, "note");
}

const newLink = async ({ id }) => (await issueToken({ name: id, role: "driver", driver: id }))();

export const drivers = () => [
  list({
    title: "Drivers",
    path: "drivers",
    keyOf: (d) => d.id,
    empty: "There are no drivers yet.",
    search: "Name, tag or bay",
    actions: [primary("Add a driver", () => driverDialog())],
    columns: [
      ["Driver", (d) => [h("span.name", d.name || d.id), period(d)]],
      ["Account", (d) => d.id, "words.optional"],
      ["Email", (d) => d.email || "–", "words.optional"],
      ["Tags", (d) => labels(d.tags) || "–", "words.optional"],
      ["Bays", (d) => labels(d.bays) || "–", "words.optional"],
      [
        "",
        (d) =>
          h(
            ".row",
            change("New link", () => newLink(d)),
            change("Edit", () => driverDialog(d)),
            d.state === "open" && change("End", () => endDialog(d)),
            change("Erase", () => erasureDialog(d), "danger"),
          ),
      ],
    ],
  }),
];

function endDialog({ id, name }) {
  const fields = [field("Last day", "on", { type: "date", hint: "Leave it empty to end it now", wide: true })];
  async function submit({ on }) {
    const { until } = await api(`drivers/${encodeURIComponent(id)}/end`, { method: "POST", body: { on: on || null } });
    return () => toast(`The account of ${name || id} ${isOver(until) || !on ? "has ended" : `ends on ${shownEdge(until)}`}.`);
  }
  formDialog(`End the account of ${name || id}?`, fields, "End the account", submit, {
    intro: "Its tags are then refused, and its bays are free. Earlier sessions stay its own, and are still billed.",
    danger: true,
  });
}

/** What is added starts at `since`, and the API ends what is left out, so past sessions keep their owner. */
function changed(before, text, parse, since) {
  const wanted = text
    .split(/[;,|]/)
    .map((part) => part.trim())
    .filter(Boolean)
    .map(parse);
  if (text === labels(before)) return before;
  const among = (holdings, one) => holdings.some((other) => labelOf(other) === labelOf(one));
  const added = wanted.filter((one) => !among(before, one)).map((one) => ({ ...one, since }));
  return [...before.filter((old) => among(wanted, old)), ...added];
}

function bayOf(text) {
  const [, id, connector] = /^(.*?)\s*(?:#\s*(\d+))?$/.exec(text);
  return { id, connector: connector ? +connector : null };
}

function driverDialog(driver) {
  const shown = { tags: held(driver?.tags ?? []), bays: held(driver?.bays ?? []) };
  const date = (label, name, hint) => field(label, name, { type: "date", value: dayOf(driver?.[name]), hint });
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
    field("Tags", "tags", { value: labels(shown.tags), hint: "With commas between" }),
    field("Bays", "bays", { value: labels(shown.bays), hint: "Chargers, or charger#connector" }),
    date("First day", "since", driver ? "Optional" : "Leave it empty to start now"),
    date("Last day", "until", driver?.state === "ended" ? "Clear it to open the account again" : "Optional"),
  ];
  async function submit(form) {
    const [id, { name, email }] = [driver?.id ?? form.id, form];
    // A time of day stays, unless its day is changed.
    const edge = (end) => (form[end] === dayOf(driver?.[end]) ? driver?.[end] : form[end]) || null;
    // The page’s own time may be from before the last owner’s end.
    const from = (!driver && form.since) || (await api("overview")).now.replace(/\.\d+/, "");
    const holdings = {
      tags: changed(shown.tags, form.tags, (tag) => ({ id: tag.toUpperCase() }), from),
      bays: changed(shown.bays, form.bays, bayOf, from),
    };
    const body = { ...driver, id, name, email, since: edge("since"), until: edge("until"), ...holdings };
    const { until } = await api("drivers", { method: "POST", body, headers: basedOn(driver?.etag) });
    return () => toast(`${name || id} is saved.${until && isOver(until) ? " The account has ended." : ""}`);
  }
  formDialog(driver ? `Edit ${driver.name || driver.id}` : "Add a driver", fields, "Save", submit, {
    intro: !driver
      ? "Tags and bays count from the account’s first day."
      : driver.state === "ended"
        ? "This account has ended, so its tags are refused at the chargers."
        : "Changes to tags and bays count from now.",
  });
}
