// The first view: the figures of the moment, the timeline, and what needs attention.

import {
  api,
  bar,
  big,
  count,
  day,
  duration,
  facts,
  h,
  money,
  number,
  pill,
  session,
  show,
  wallClock,
  when,
} from "./common.js";
import { drawTimeline } from "./chart.js";
import { chargerPill } from "./chargers.js";
import { levelOf, nodeBar } from "./grid.js";
import { sessionColumns } from "./sessions.js";
import { link, page, remembered, table } from "./widgets.js";

const ROWS = 6;
const REDRAW_MS = 30_000;
const SPANS = {
  "A day": { hours_back: 10, hours_ahead: 15 },
  "Four days": { hours_back: 60, hours_ahead: 36 },
};

export function overview() {
  const [tiles, legend, market, sessions, side] = [
    ".tiles",
    ".row.legend",
    ".stack",
    "section.card.stack",
    ".stack",
  ].map((name) => h(name));
  const chart = h("div", {
    id: "chart",
    role: "img",
    "aria-label": "Load against its limit, and the price, past and ahead",
  });
  const span = h(
    "select",
    { "aria-label": "Time span", onchange: () => page.refresh() },
    Object.keys(SPANS).map((name) => h("option", name)),
  );
  const loads = h(
    "select",
    { "aria-label": "Load shown", onchange: () => ((drawn = { at: 0 }), page.refresh()) },
    h("option", { value: "all" }, "Whole load"),
    h("option", { value: "cars" }, "Cars alone"),
  );
  const chartCard = h(
    "section.card.stack",
    h(".row.apart", h(".row", h("h2", "Load and price"), remembered("span", span), remembered("load", loads)), legend),
    chart,
  );
  let drawn = { at: 0 };

  async function update() {
    const [o, query] = [page.overview, page.scope];
    show(tiles, tilesOf(o));
    show(market, o.bid && bidCard(o.bid), flexCard(o.flexibility));
    const [cars, nodes, chargers] = await Promise.all([
      api("sessions", { query: { ...query, state: "open", limit: ROWS } }),
      api("nodes", { query: { ...query, tightest: true, limit: 4 } }),
      api("chargers", { query: { ...query, state: "trouble", limit: 4 } }),
    ]);
    const columns = sessionColumns.filter(([heading]) => heading !== "Tag");
    show(
      sessions,
      heading("Sessions", cars.total > ROWS && `All ${number(cars.total, 0)}`),
      table(columns, cars.items, (s) => s.id, "No car is plugged in."),
    );
    show(side, gridCard(nodes, o.limits), chargersCard(o.chargers, chargers));
    const stamp = JSON.stringify([
      [span.value, o.cars, o.cars_charging, o.limits],
      Math.round(Math.log1p(Math.abs(o.headroom_kw)) * 10),
    ]);
    if (stamp !== drawn.stamp || Math.abs(session.now - drawn.at) > REDRAW_MS) {
      const timeline = await api("timeline", { query: { ...query, ...SPANS[span.value] } });
      if (chart.isConnected) show(legend, await drawTimeline(chart, timeline, loads.value === "cars"));
      drawn = { stamp, at: session.now };
    }
  }
  return {
    cards: [tiles, h(".split", chartCard, market), h(".split", sessions, side)],
    update,
    close: () => window.Plotly?.purge(chart),
  };
}

const heading = (title, more, view = title.toLowerCase()) =>
  h(".row.apart", h("h2", title), more && link(more, () => page.go(view)));
const tile = (title, value, ...note) => h("section.card.tile", h("h2", title), value, h("small", ...note));

const limitNote = (l) => `Limit of ${levelOf(l)} on ${l.node} until ${when(l.end)}`;

const NEEDS = {
  "at-risk": "short",
  stopped: "stopped",
  "not-drawing": "not drawing",
  "on-track": "on track",
  ready: "ready",
  unstated: "with no stated need",
};

function needsNote({ cars, needs, problems }) {
  if (!cars) return "No car is plugged in";
  const down = problems.some((p) => p.severity === "critical" && ["service", "broker"].includes(p.code));
  if (down) return "More may be, while a service is down";
  if ((needs["on-track"] ?? 0) + (needs.ready ?? 0) === cars) return "Every need is on track";
  const found = Object.keys(NEEDS).filter((status) => needs[status]);
  return found.map((status) => `${number(needs[status], 0)} ${NEEDS[status]}`).join(", ");
}

const wholePortfolio = (o) => page.scope.area && `For all of ${o.portfolio}`;

function tilesOf(o) {
  const saved = o.savings && o.savings.direct_cost - o.savings.cost;
  const share =
    o.savings?.direct_cost > 0 && `${number((100 * Math.abs(saved)) / o.savings.direct_cost, 0)}% `;
  return [
    tile(
      "Charging now",
      o.cars && o.cars_unheard === o.cars ? big("Not known") : big(number(o.charging_kw), "kW"),
      `${number(o.cars_charging, 0)} of ${count(o.cars, "car")}`,
      o.cars_unheard > 0 && `, ${number(o.cars_unheard, 0)} not heard`,
    ),
    tile(
      "Headroom",
      o.headroom_kw == null ? big("No limit") : big(number(o.headroom_kw), "kW"),
      `Whole load ${number(o.load_kw)} kW`,
      o.kept_kw > 0 && `, ${number(o.kept_kw)} kW kept free`,
      o.limits.length > 0 && h("p.toned.warning", limitNote(o.limits[0]), o.limits.length > 1 && `, and ${o.limits.length - 1} more`),
    ),
    tile(
      "At risk",
      h(
        o.cars_at_risk ? ".toned.critical" : "div",
        big(number(o.cars_at_risk, 0), o.cars_at_risk === 1 ? "car" : "cars"),
      ),
      needsNote(o),
    ),
    tile(
      "Price now",
      big(money(o.price_per_mwh), "/MWh"),
      o.price_per_mwh == null ? "No prices yet" : "Day-ahead",
    ),
    o.savings
      ? tile(
          `${saved < 0 ? "Extra cost" : "Saved"} since ${day(wallClock(o.savings.since), { day: "numeric", month: "short" })}`,
          h(saved > 0 ? ".toned.good" : "div", big(money(Math.abs(saved)))),
          share,
          `${saved < 0 ? "more" : "less"} than on arrival`,
          wholePortfolio(o) && h("p", wholePortfolio(o)),
        )
      : tile("Saved", big("–"), "Against charging on arrival"),
  ];
}

const BIDS = {
  due: ["Due", "note", "clock"],
  sent: ["Sent", "good", "check"],
  cleared: ["Cleared", "good", "check"],
  doubted: ["In doubt", "warning", "alert"],
  missed: ["Missed", "critical", "alert"],
};

function bidCard(bid) {
  const range = bid.most_kwh - bid.least_kwh > 0.5 ? `${number(bid.least_kwh, 0)}–` : "";
  const kwh =
    bid.cleared_kwh != null
      ? number(bid.cleared_kwh, 0)
      : bid.most_kwh != null && `${range}${number(bid.most_kwh, 0)}`;
  const peak = Math.max(...bid.profile_kw.map(Math.abs));
  const left = Date.parse(bid.next_gate_closure) - session.now;
  return h(
    "section.card.stack",
    h(".row.apart", h("h2", "Tomorrow’s bid"), pill(...BIDS[bid.doubts.length ? "doubted" : bid.state])),
    wholePortfolio(page.overview) && h("small", wholePortfolio(page.overview)),
    kwh
      ? big(kwh, `kWh for ${day(bid.day)}`)
      : h(
          "p.quiet",
          bid.state === "due"
            ? `The bid for ${day(bid.day)} goes out at ${when(bid.bid_at)}.`
            : `No bid went out for ${day(bid.day)}.`,
        ),
    kwh && bid.state === "missed" && h("p.quiet", "It was sent after the gate, and took no part in the auction."),
    bid.doubts.map((doubt) => h("p.toned.warning", `Check the cleared volumes: ${doubt}.`)),
    peak > 0 &&
      h(
        ".strip.dense",
        { role: "img", "aria-label": `Its profile, which peaks at ${number(peak)} kW` },
        bid.profile_kw.map((kw) =>
          h(kw < 0 ? "i.out" : "i.on", { style: { height: `${(100 * Math.abs(kw)) / peak}%` } }),
        ),
      ),
    facts([
      [bid.next_gate_closure === bid.gate_closure ? "Gate closes" : "Next gate", when(bid.next_gate_closure)],
      ["Time left", duration(left)],
    ]),
  );
}

function flexCard(flex) {
  const title = h("h2", "Flexibility");
  if (!flex)
    return h("section.card.stack", title, h("p.quiet", "Shown once cars are plugged in and planned."));
  const columns = [
    ["For", (o) => `${o.minutes} min`],
    ["Can shed", (o) => `${number(o.shed_kw)} kW`, "num"],
    ["Can add", (o) => `${number(o.add_kw)} kW`, "num"],
  ];
  const battery = flex.charge_kwh + flex.discharge_kwh;
  return h(
    "section.card.stack",
    title,
    table(columns, flex.offers, (offer) => offer.minutes),
    facts([
      ["As a battery", `${number(battery, 0)} kWh`],
      ["Price-weighted", flex.value_kwh == null ? "–" : `${number(flex.value_kwh, 0)} kWh`],
    ]),
  );
}

function gridCard({ items, total }, limits) {
  const node = (n) =>
    h(
      ".node",
      h(
        ".row.apart",
        h("span.name", n.id),
        h(
          "small",
          n.used == null ? `${number(n.base_kw + n.charging_kw)} kW` : `${number(n.headroom_kw)} kW free`,
        ),
      ),
      n.used != null && [
        nodeBar(n),
        total < 3 && h("small", `Cars ${number(n.charging_kw)} kW, other load ${number(n.base_kw)} kW`),
        n.kept_kw > 0 && h("small", `${number(n.kept_kw)} kW kept for chargers that cannot be steered`),
      ],
    );
  return h(
    "section.card.stack",
    heading("Grid", total > items.length ? `All ${number(total, 0)}` : "Limits"),
    items.map(node),
    limits.slice(0, ROWS).map((limit) => h("small.toned.warning", limitNote(limit))),
  );
}

function chargersCard(counts, { items, total }) {
  const all = Object.values(counts).reduce((sum, n) => sum + n, 0) - (counts.waiting ?? 0);
  const [charging, plugged] = [counts.charging ?? 0, counts["plugged-in"] ?? 0];
  return h(
    "section.card.stack",
    heading("Chargers", `All ${number(all, 0)}`),
    bar((charging + plugged) / all, "good", plugged / all),
    facts([
      ["Paused", number(plugged, 0)],
      ["Charging", number(charging, 0)],
      ["Idle", number(counts.idle ?? 0, 0)],
    ]),
    items.map((charger) => h(".row.apart", h("span.name", charger.id), chargerPill(charger))),
    total > items.length && h("small", `And ${number(total - items.length, 0)} more that need attention.`),
  );
}
