// The view of the grid tree, its temporary limits and grid operators' events.

import {
  alertBox,
  api,
  bar,
  fromWallClock,
  h,
  number,
  perKwh,
  pill,
  readNumber,
  session,
  toast,
  wallClock,
  when,
} from "./common.js";
import { change, closeButton, confirmDialog, dialog, field, formDialog, list, nodeField, primary } from "./widgets.js";

export function nodeBar(node) {
  const load = node.base_kw + node.charging_kw;
  return bar(
    node.used,
    node.used > 1.02 ? "critical" : "good",
    load > 0 ? (Math.min(node.used, 1) * node.base_kw) / load : 0,
    node.kept_kw > 0 ? (1 - node.used) * (node.kept_kw / (node.kept_kw + Math.max(node.headroom_kw, 0))) : 0,
  );
}

function limitOf(n) {
  const parts = [
    n.limit_kw != null && `${number(n.limit_kw)} kW${n.limit_until ? ` until ${when(n.limit_until)}` : ""}`,
    n.limit_a != null && `${number(n.limit_a, 0)} A`,
    n.soft_limit_kw != null && `soft ${number(n.soft_limit_kw)} kW`,
  ];
  return parts.filter(Boolean).join(" · ") || "–";
}

export const levelOf = (l) =>
  `${number(l.limit_kw, l.limit_kw % 1 ? 1 : 0)} kW${l.whole_load ? "" : " for cars"}`;
const spanOf = (l) => (l.in_force ? `Now, until ${when(l.end)}` : `From ${when(l.start)} to ${when(l.end)}`);

const ASKS = {
  limit_kw: (kw) => `Cap at ${number(kw)} kW`,
  shed_kw: (kw) => `Shed ${number(kw)} kW`,
  shed_fraction: (share) => `Shed ${number(100 * share, 0)}%`,
  price_per_mwh: (p) => `Price ${perKwh(p)}`,
  surcharge_per_mwh: (p) => `Surcharge ${perKwh(p)}`,
};
const askOf = ([first, ...more]) =>
  Object.entries(ASKS).map(
    ([key, words]) =>
      first?.[key] != null && `${words(first[key])}${more.length ? `, and ${more.length} more` : ""}`,
  );

export const grid = () => [
  list({
    title: "Grid",
    path: "nodes",
    keyOf: (n) => n.id,
    empty: "There are no nodes.",
    search: "Node",
    filters: { "As a tree": {}, "Fullest first": { tightest: true } },
    actions: [primary("Set a limit", () => limitDialog())],
    columns: [
      [
        "Node",
        (n) =>
          h(
            "span.name",
            { style: { marginLeft: `${1.1 * n.depth}rem` } },
            n.depth > 0 && h("span.quiet", { "aria-hidden": "true" }, "└ "),
            n.id,
          ),
      ],
      ["Use", (n) => n.used != null && nodeBar(n), "wide-gauge"],
      [
        "Headroom",
        (n) =>
          n.headroom_kw == null
            ? "No limit"
            : h(n.used > 1.02 ? "b.toned.critical" : "b", `${number(n.headroom_kw)} kW`),
        "num",
      ],
      ["Charging", (n) => `${number(n.charging_kw)} kW`, "num.optional"],
      ["Other load", (n) => `${number(n.base_kw)} kW${n.metered ? ", metered" : ""}`, "num.optional"],
      ["Kept free", (n) => (n.kept_kw ? `${number(n.kept_kw)} kW` : "–"), "num.optional"],
      ["L1 / L2 / L3", (n) => `${n.load_a.map((amps) => number(amps, 0)).join(" / ")} A`, "num.optional"],
      ["Limit", limitOf, "num.optional"],
      ["Cars", (n) => number(n.cars, 0), "num.optional"],
    ],
  }),
  list({
    title: "Temporary limits",
    path: "limits",
    keyOf: (l) => `${l.area} ${l.id}`,
    empty: "None is set.",
    size: 10,
    columns: [
      ["Node", (l) => h("span.name", l.node)],
      ["Limit", levelOf, "tight"],
      [
        "When",
        (l) => [
          spanOf(l),
          l.why_not_kept && h("p.toned.critical", `It cannot be kept: ${l.why_not_kept}.`),
        ],
      ],
      [
        "",
        (l) =>
          h(
            ".row",
            l.from_event
              ? h("small", "From an event")
              : change("Lift", () =>
                  confirmDialog(
                    `Lift the limit on ${l.node}?`,
                    "Cars may then use the capacity at once.",
                    "Lift",
                    `limits/${encodeURIComponent(l.id)}?area=${encodeURIComponent(l.area)}`,
                  ),
                ),
          ),
      ],
    ],
  }),
  list({
    title: "Grid operators’ events",
    path: "grid-events",
    keyOf: (e) => `${e.area} ${e.event.id}`,
    empty: "None has come.",
    size: 10,
    columns: [
      ["Event", (e) => h("span.name", e.event.id)],
      ["State", (e) => pill(e.state[0].toUpperCase() + e.state.slice(1), { active: "warning", scheduled: "note" }[e.state])],
      ["Node", (e) => h("span.name.quiet", e.event.node), "optional"],
      ["Asks", (e) => askOf(e.event.periods)],
      [
        "When",
        ({ event: { periods } }) =>
          periods.length > 0 && `${when(periods[0].start)} to ${when(periods.at(-1).end)}`,
        "optional",
      ],
    ],
  }),
];

function limitDialog() {
  const time = (label, name, hours) =>
    field(label, name, {
      type: "datetime-local",
      required: true,
      value: wallClock(session.now + hours * 3_600_000),
    });
  const fields = [
    nodeField(),
    field("Limit on its whole load, kW", "limit_kw", { inputmode: "decimal", required: true }),
    time("From", "start", 0),
    time("Until", "end", 2),
  ];
  async function submit({ node, limit_kw, start, end }) {
    const kw = readNumber(limit_kw, "The limit", { min: 0, unit: "kW", required: true });
    const limit = await api("limits", {
      method: "POST",
      body: { node, limit_kw: kw, start: fromWallClock(start), end: fromWallClock(end) },
    });
    return () => confirmLimit(limit);
  }
  formDialog("Set a temporary limit", fields, "Set the limit", submit, {
    intro: `It is kept like a fuse. Times are in ${session.timezone}.`,
  });
}

function confirmLimit(l) {
  const span = `${l.in_force ? "" : `from ${when(l.start)} `}until ${when(l.end)}`;
  if (!l.why_not_kept) return toast(`${l.node} ${l.in_force ? "is" : "will be"} limited to ${levelOf(l)} ${span}.`);
  dialog(
    "This limit cannot be kept",
    alertBox("critical", `${l.node} can draw more than ${levelOf(l)}, because ${l.why_not_kept}.`),
    h("p", `The limit is saved, and holds the cars back ${span}. Only cars are steered.`),
    h("footer.row", closeButton()),
  );
}
