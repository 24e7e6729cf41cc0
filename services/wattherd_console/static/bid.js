// The view of one delivery day's bid, by interval.

import { alertBox, day, facts, h, money, number, session, show, wallClock } from "./common.js";
import { download, isRefusal, link, page, remembered, seldom, table } from "./widgets.js";

const FALLBACKS = {
  "no-forecast": "There was no forecast, so this is a safe bid and not the optimised one.",
  "failed-solve": "The solver failed, so this is a safe bid and not the optimised one.",
  "missed-gate": "The gate was missed, so this bid took no part in the auction.",
};

const LATE = " As a late nomination, it still counts as bought.";
const isLateNomination = (bid) => bid.fallback === "missed-gate" && bid.unit !== "MW";

function order({ points }) {
  const [most, least] = [points[0].volume, points.at(-1).volume];
  return most === least ? number(most, 1) : `${number(least, 1)} to ${number(most, 1)}`;
}

/** Each volume with the highest price at which it holds, so that a flat stretch is named once. */
function curve({ points }, steps) {
  const ends = points.filter((point, n) => point.volume !== points[n + 1]?.volume);
  const said = (p) => `${number(p.volume, 1)} ${steps ? "up to" : "at"} ${money(p.price)}`;
  return ends.length === 1 ? "At any price" : (steps ? ends : points).map(said).join(" · ");
}

const columnsOf = (bid) => [
  ["From", (i) => h("b", wallClock(i.start).slice(11)), "tight"],
  ["Bid, kWh", order, "num"],
  ["Bought", (i) => number(i.cleared_kwh, 1), "num"],
  ["Per MWh", (i) => money(i.price_per_mwh), "num"],
  ["kWh by price", (i) => curve(i, bid.interpolation === "steps"), "words.optional"],
];

export function bidView() {
  const usual = page.overview.bid?.day ?? wallClock(session.now).slice(0, 10);
  const picker = h("input", { type: "date", "aria-label": "Delivery day", value: usual, onchange: () => page.refresh() });
  const [body, actions, loadBid, loadIntervals] = [h(".stack"), h(".row"), seldom(), seldom()];

  async function update() {
    const [asked, options] = [picker.value || usual, { query: page.scope }];
    try {
      const path = `bids/${asked}`;
      const [bid, intervals] = await Promise.all([loadBid(path, options), loadIntervals(`${path}/intervals`, options)]);
      const sum = (of) => intervals.reduce((total, interval) => total + of(interval), 0);
      const points = [{ volume: sum((i) => i.points[0].volume) }, { volume: sum((i) => i.points.at(-1).volume) }];
      const cleared = intervals.some((i) => i.cleared_kwh != null);
      const priced = cleared && intervals.every((i) => !i.cleared_kwh || i.price_per_mwh != null);
      show(actions, link("Download CSV", () => download(`${path}.csv`)));
      show(
        body,
        bid.fallback && alertBox("warning", FALLBACKS[bid.fallback], isLateNomination(bid) && LATE),
        facts([
          ["Bid", `${order({ points })} kWh`],
          ["Bought", cleared ? `${number(sum((i) => i.cleared_kwh), 1)} kWh` : "Not cleared"],
          priced && ["At day-ahead prices", money(sum((i) => i.cleared_kwh * i.price_per_mwh) / 1000)],
          ["Revision", bid.revision],
        ]),
        table(columnsOf(bid), intervals, (i) => i.start, "It has no intervals."),
      );
    } catch (error) {
      if (!isRefusal(error)) throw error;
      show(actions);
      const why = page.overview.bid ? `There is no bid for ${day(asked)}.` : "This portfolio does not bid.";
      show(body, h("p.empty", why));
    }
  }
  const card = h(
    "section.card.stack",
    { "aria-label": "Bid" },
    h(".row.apart", h(".row", h("h2", "Bid for"), remembered("day", picker)), actions),
    page.scope.area && h("p.quiet", `For all of ${page.overview.portfolio}, which bids as one.`),
    body,
  );
  return { cards: [card], update };
}
