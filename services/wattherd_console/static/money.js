// The view of a month's costs, who owes what, and the settled days.

import { alertBox, api, big, count, day, h, money, number, pill, placeOf, session, show, toast, wallClock, when } from "./common.js";
import {
  change,
  confirmDialog,
  download,
  everything,
  field,
  formDialog,
  idField,
  isRefusal,
  link,
  list,
  page,
  primary,
  recalled,
  remembered,
  seldom,
} from "./widgets.js";

const today = () => wallClock(session.now).slice(0, 10);
const monthName = (month) => day(`${month}-01`, { month: "long", year: "numeric" });
const perKwh = (cost, kwh) => (kwh > 0 ? money(cost / kwh, 3) : "–");
const tile = (title, value, ...note) => h("section.card.tile", h("h2", title), value, h("small", ...note));

export function moneyView() {
  const { area } = page.scope;
  const months = remembered("month", h("select", { "aria-label": "Month", onchange: () => page.refresh() }));
  const [state, actions, tiles] = [h(".row"), h(".row"), h(".tiles.four")];
  const [loadMonths, loadUnsettled, loadDays, replies] = [seldom(), seldom(), seldom(), {}];
  const behind = h(".stack", { role: "status" });
  const inMonth = (query) => ({ query: { ...query, month: months.value } });
  /** A month that cannot be drawn up must not hide the rest of the view. */
  function loader(name, ofMonth) {
    const load = seldom();
    return async (path, options) =>
      (replies[name] =
        ofMonth && !months.value
          ? { items: [], total: 0 }
          : await load(ofMonth ? `${path}/${months.value}` : path, options).catch((error) => {
              if (isRefusal(error)) return { refusal: error.message };
              throw error;
            }));
  }
  const printed = (query) => download(`statements/${months.value}.html`, query);
  const lists = [
    list({
      title: "Who owes what",
      note: area && `Those who charged in ${area}, each with their whole statement.`,
      path: "statements",
      load: loader("bills", true),
      keyOf: (b) => b.account,
      empty: () => {
        const kwh = replies.unsettled.energy_kwh - replies.unsettled.unmatched_kwh;
        return kwh > 0
          ? `Accounts have charged ${number(kwh, 1)} kWh, which the ledger has yet to settle.`
          : "No account has charged in this month.";
      },
      search: "Name or account",
      size: 10,
      columns: [
        ["Driver", (b) => h("span.name", b.name || b.account)],
        ["Account", (b) => b.account, "words.optional"],
        ["Statement", (b) => b.number ?? "Draft", "words.optional"],
        ["Sessions", (b) => number(b.sessions, 0), "num.optional"],
        ["kWh", (b) => number(+b.energy_kwh, 1), "num"],
        ["Amount", (b) => h("b", money(b.total)), "num"],
        ["", (b) => h(".row", link("Print", () => printed({ account: b.account })))],
      ],
    }),
    list({
      title: "Billed to nobody",
      note: "Sessions with no account, of every month that can still be billed or corrected.",
      path: "unmatched-sessions",
      load: loader("unmatched"),
      keyOf: (s) => s.session,
      empty: "Every session has an account.",
      search: "Charger or tag",
      size: 10,
      columns: [
        ["Charger", (s) => [h("span.name", placeOf(s)), s.tag && h("small.wraps", `Tag ${s.tag}`)]],
        ["Plugged in", (s) => when(s.arrival)],
        ["kWh", (s) => number(s.energy_kwh, 1), "num"],
        ["", (s) => h(".row", change("Assign", () => assignDialog(s)))],
      ],
    }),
    list({
      title: area ? `Cost of charging in ${area}` : "Cost of charging",
      path: "costs",
      load: loader("costs", true),
      keyOf: (d) => d.day,
      empty: "The ledger has no day in this month.",
      size: 7,
      columns: [
        ["Day", (d) => h("b", day(d.day)), "tight"],
        ["Sessions", (d) => number(d.sessions, 0), "num.optional"],
        ["kWh", (d) => number(d.energy_kwh, 1), "num"],
        ["Per kWh", (d) => perKwh(d.cost, d.energy_kwh), "num"],
        ["Cost", (d) => h("b", money(d.cost)), "num"],
      ],
    }),
    settlement(area, (path, { query }) => loadDays(path, inMonth(query))),
  ];

  async function update() {
    const { items } = await loadMonths("statements", { query: { ...page.scope, limit: 1000 } });
    const chosen = months.value || recalled("month");
    show(
      months,
      items.map(({ month }) => h("option", { value: month, "data-key": month }, monthName(month))),
    );
    months.value = items.some(({ month }) => month === chosen) ? chosen : (items[0]?.month ?? "");
    months.hidden = !items.length;
    const unsettled = (replies.unsettled = await loadUnsettled("unsettled", inMonth(page.scope)).catch((error) => {
      if (isRefusal(error)) return {}; // The lists say why.
      throw error;
    }));
    await Promise.all(lists.map((each) => each.update()));
    behind.hidden = !unsettled.energy_kwh;
    show(behind, !behind.hidden && alertBox("note", unsettledNote(unsettled)));
    const bills = replies.bills.amount != null && replies.bills;
    show(tiles, tilesOf(replies.costs.cost != null && replies.costs, bills, unsettled));
    show(state, bills && (bills.closed ? pill("Closed", "good", "check") : pill("Draft", "note", "clock")));
    show(
      actions,
      bills && [
        link("Print all", printed),
        link("Accounting CSV", () => download(`statements/${months.value}.csv`)),
        bills.is_over && !bills.closed && primary("Close the month", () => closeDialog(months.value)),
      ],
    );
  }
  return { cards: [h(".row.apart", h(".row", months, state), actions), behind, tiles, ...lists.map((l) => l.card)], update };
}

const unsettledNote = ({ energy_kwh, next_round_at }) =>
  `The ledger has yet to settle ${number(energy_kwh, 1)} kWh, which the amounts below leave out. ` +
  `Its next round is due at ${when(next_round_at)}.`;

function tilesOf(costs, bills, { energy_kwh, unmatched_kwh }) {
  const more = (kwh) => kwh > 0 && h("p", `${number(kwh, 1)} kWh more to settle`);
  const lostKwh = +bills.unmatched_kwh;
  return [
    tile("Charging cost", big(money(costs.cost)), costs && `For ${number(costs.energy_kwh, 1)} kWh`, more(energy_kwh)),
    tile("Per kWh", big(perKwh(costs.cost, costs.energy_kwh)), "With all fees and taxes"),
    tile(
      "Billed to drivers",
      big(money(bills.amount)),
      bills && (bills.closed ? "On closed statements" : "So far, in draft"),
      more(energy_kwh - unmatched_kwh),
    ),
    tile(
      "Billed to nobody",
      h(lostKwh ? ".toned.warning" : "div", big(money(bills.unmatched_amount))),
      bills && `${number(lostKwh, 1)} kWh ${bills.closed ? "when it was closed" : "with no account"}`,
      more(unmatched_kwh),
    ),
  ];
}

async function closeDialog(month) {
  const query = { portfolio: page.overview.portfolio };
  const { total, amount, unmatched_kwh } = await api(`statements/${month}`, { query: { ...query, limit: 1 } });
  const intro = [
    `This numbers and freezes ${count(total, "statement")} for ${money(amount)}, and cannot be undone.`,
    page.scope.area && `It closes all of ${query.portfolio}, and not only this area.`,
    +unmatched_kwh && `${number(+unmatched_kwh, 1)} kWh has no account. What you assign later goes on the next statement.`,
  ];
  confirmDialog(`Close ${monthName(month)}?`, intro.filter(Boolean).join(" "), "Close the month", `statements/${month}/close`, {
    method: "POST",
    query,
  });
}

/** The id of the account with this id, or else of the only one with this name. */
async function accountMeant(typed) {
  const found = await everything("drivers", { q: typed.slice(0, 100) });
  if (found.some(({ id }) => id === typed)) return typed;
  const ids = found.filter(({ name }) => name?.toLowerCase() === typed.toLowerCase()).map(({ id }) => id);
  if (ids.length > 1) throw new Error(`${ids.length} accounts have that name. Type one of these: ${ids.join(", ")}`);
  return ids[0] ?? typed;
}

async function assignDialog(one) {
  const isAlike = (s) => s.tag === one.tag && (one.tag || placeOf(s) === placeOf(one));
  const alike = (await everything("unmatched-sessions", { ...page.scope, q: one.tag || one.charger })).filter(isAlike);
  const all = `All ${alike.length} ${one.tag ? `with tag ${one.tag}` : `at ${placeOf(one)} with no tag`}`;
  const fields = [
    idField("Account", "account", "drivers"),
    alike.length > 1 && field("Sessions", "which", { options: { one: "Only this one", all } }),
  ];
  async function submit({ account: typed, which }) {
    const account = await accountMeant(typed);
    const sessions = (which === "all" ? alike : [one]).map((s) => s.session);
    await api(`drivers/${encodeURIComponent(account)}/sessions`, { method: "POST", body: { sessions } });
    return () => toast(`${count(sessions.length, "session")} will be billed to ${account}.`);
  }
  formDialog(`Assign ${number(one.energy_kwh, 1)} kWh at ${placeOf(one)}`, fields, "Assign", submit, {
    intro: "In a closed month, the account’s next statement has it as a correction.",
  });
}

function dayState({ waiting_for: [waiting], revision }) {
  if (waiting)
    return waiting === "day"
      ? pill("Running", "note", "clock")
      : pill(`Needs ${waiting.replace("-", " ")}`, "warning", "alert");
  return pill(revision > 1 ? "Restated" : "Settled", "good", "check");
}

const settlement = (area, load) =>
  list({
    title: "Settlement",
    note: area && `For all of ${page.overview.portfolio}, which buys and settles as one.`,
    path: "settlement",
    load,
    keyOf: (d) => d.day,
    empty: "The ledger has settled nothing yet.",
    size: 7,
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
  });

function exportDialog() {
  const date = (label, name, value) => field(label, name, { type: "date", required: true, value });
  const { area } = page.scope;
  const whole = area ? ` of all of ${page.overview.portfolio}` : "";
  const table = field("One row for each", "table", {
    options: { days: `Day${whole}`, intervals: `Interval${whole}`, sessions: area ? `Session in ${area}` : "Session" },
    value: area && "sessions",
    wide: true,
  });
  const fields = [date("From", "from", `${today().slice(0, 8)}01`), date("To", "to", today()), table];
  formDialog("Export the settlement", fields, "Download CSV", ({ table, ...days }) =>
    download(`settlement/${table}.csv`, days),
  );
}
