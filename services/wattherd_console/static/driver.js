// The driver's page. Its token stays in the address, so that the link can be kept as a bookmark.

import {
  $,
  alertBox,
  api,
  bar,
  big,
  facts,
  h,
  icon,
  money,
  number,
  perKwh,
  pill,
  placeOf,
  planStrip,
  poll,
  PRODUCTS,
  session,
  show,
  statePill,
  toast,
  when,
} from "./common.js";
import { showChooser } from "./driver-choice.js";
import { claim, claimedAndEnded, isClaimed, isOwn, link } from "./driver-link.js";
import { showSaved } from "./driver-saved.js";

session.token = location.hash.slice(1);
session.signIn = `sign-in?driver${location.hash}`;
addEventListener("hashchange", () => location.reload());

async function update() {
  try {
    const [me, { items }] = await Promise.all([api("me"), api("me/sessions", { query: { limit: 10 } })]);
    link.me = me;
    Object.assign(session, { now: Date.parse(me.now), timezone: me.timezone });
    const open = items.filter((s) => s.need);
    const ended = isOwn() ? items.filter((s) => !s.need) : await claimedAndEnded(open);
    session.currency = [...open, ...ended][0]?.receipt.currency ?? session.currency;
    render(open, ended);
  } catch (error) {
    if (error.status === 403) return location.replace(`.#${session.token}`);
    show($("#alerts"), alertBox("warning", error.message));
    if (error.status === undefined) throw error;
  }
}

function render(open, ended) {
  show(
    $("#which"),
    open.map((s) => h("option", { value: s.id, "data-key": s.id }, placeOf(s))),
  );
  $("#which").hidden = open.length < 2;
  const car = (link.car = open.find((s) => s.id === $("#which").value));
  $("#name").textContent = car && !isOwn() ? "" : link.me.name;
  show($("#alerts"), car?.reason === "unsteered" && unsteered(), car?.risk && missed(car));
  show(
    $("#status"),
    car
      ? progress(car)
      : h(
          ".vacant",
          icon("plug"),
          h("h2", "No car is plugged in"),
          h("p.quiet", "Plug in, and your choices appear here."),
        ),
  );
  $("#receipts").hidden = !ended.length;
  show($("#receipts"), h("h2", "Receipts"), ended.map(receipt));
  showSaved();
  showChooser();
}

/** The driver gave both the energy and the time. Anything else rests on a guess. */
const isStated = (need) => need.energy_is_stated && ["driver", "product"].includes(need.source);

const HALTED = {
  stopped: "Charging has been stopped. ",
  "not-drawing": "Your car has stopped taking power. ",
};

const unsteered = () =>
  alertBox(
    "warning",
    h("b", "Charging is not being steered just now. "),
    "Your car may charge slowly or not at all, and no time can be promised until this is over.",
  );

function missed({ risk, need, status }) {
  const kwh = `${number(risk.shortfall_kwh)} kWh`;
  if (HALTED[status])
    return alertBox(
      "critical",
      h("b", HALTED[status]),
      need.energy_is_stated && `It is ${kwh} short of what you asked for.`,
    );
  if (!isStated(need))
    return alertBox("warning", h("b", "Your car may get less than it needs, "), `because ${risk.why}.`);
  if (risk.cause === "charger")
    return alertBox(
      "critical",
      h("b", "The charger has a problem. "),
      `Your car still needs ${kwh}, and may not get it.`,
    );
  const lack =
    risk.cause === "late"
      ? `It was due at ${when(need.deadline)}, and still needs ${kwh}.`
      : `It will be ${kwh} short at ${when(need.deadline)}, because ${risk.why}.`;
  return alertBox("critical", h("b", "Your car will not be ready in time. "), lack);
}

function progress(s) {
  const { need, receipt: bill, request, chosen, revised } = s;
  const product = PRODUCTS[request.product];
  const hasTime = isStated(need) || need.source === "driver";
  return [
    h(
      ".row.apart",
      h("h2", placeOf(s)),
      h(".row", product && pill(product.name, request.product, product.mark), statePill(s)),
    ),
    big(
      number(s.energy_kwh, 1),
      need.energy_is_stated ? `of ${number(need.energy_kwh, 1)} kWh` : "kWh so far",
    ),
    need.energy_is_stated && bar(s.energy_kwh / need.energy_kwh, s.risk ? "critical" : "good"),
    h("p.quiet", s.why),
    (hasTime || s.power_kw > 0 || s.soc > 0) &&
      facts([
        ["Power", s.power_kw == null ? "–" : `${number(s.power_kw)} kW`],
        hasTime && [s.status === "on-track" ? "Ready by" : "Wanted by", when(need.deadline)],
        bill.amount != null && ["Cost so far", money(bill.amount)],
        chosen && [revised ? "Expected total" : "Quoted total", money((revised ?? chosen).amount)],
        s.soc > 0 && ["Battery", `${number(100 * s.soc, 0)}%`],
      ]),
    hasTime && !HALTED[s.status] && planStrip(s.plan),
    revised &&
      h(
        "p",
        `You chose ${number(chosen.energy_kwh, 1)} kWh for ${money(chosen.amount)}. `,
        need.energy_kwh < request.energy_kwh
          ? `The battery will be full after ${number(revised.energy_kwh, 1)} kWh, and you pay only for that.`
          : `That has been changed to ${number(revised.energy_kwh, 1)} kWh, at the same price for each.`,
      ),
    +chosen?.saving > 0 &&
      !revised &&
      !HALTED[s.status] &&
      h("p.toned.good", `Your choice costs ${money(chosen.saving)} less than charging at once.`),
    bill.basis === "quoted" &&
      h("small", `Your price is fixed at ${perKwh(bill.price_per_mwh)}. It counts from your choice on.`),
    s.status === "unstated" && h("small", `Nothing is promised yet: we can only guess ${unknown(need, hasTime)}.`),
    !isClaimed(s) && h("button.link", { onclick: () => keepReceipt(s) }, "This is my car: keep its receipt"),
  ];
}

const unknown = (need, hasTime) =>
  [!need.energy_is_stated && "how much you need", !hasTime && "when you leave"].filter(Boolean).join(" and ");

function keepReceipt(s) {
  claim(s);
  toast("The receipt will be here once you unplug.");
  link.refresh();
}

function receipt(s) {
  const { amount, price_per_mwh, basis, v2g_credit } = s.receipt;
  const price = price_per_mwh == null ? "" : ` at ${perKwh(price_per_mwh)}`;
  return h(
    ".receipt",
    { "data-key": s.id },
    h(
      ".row.apart",
      h("b", `${number(s.energy_kwh, 2)} kWh`, h("small", price)),
      h("b", amount == null ? "To be settled" : money(amount)),
    ),
    h(
      ".row.apart",
      h("small", `${placeOf(s)}, ${when(s.arrival)} to ${when(s.ended_at)}`),
      h("small", { quoted: "As quoted", flat: "Standard price" }[basis] ?? "At cost"),
    ),
    +v2g_credit > 0 && h("small", `Less ${money(v2g_credit)} for feeding the grid.`),
    basis === "pass-through" &&
      amount != null &&
      h("small", "Your statement adds a share of the site’s other costs."),
  );
}

link.refresh = poll(update, 3000);
$("#which").onchange = link.refresh;
