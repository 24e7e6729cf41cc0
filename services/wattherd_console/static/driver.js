// The driver's page. Its token stays in the address, so that the link can be kept as a bookmark.

import {
  $,
  alertBox,
  api,
  bar,
  big,
  facts,
  fromWallClock,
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
  wallClock,
  when,
} from "./common.js";

const REQUOTE_MS = 120_000;
const KEPT_RECEIPTS = 3;

session.token = location.hash.slice(1);
addEventListener("hashchange", () => location.reload());

let me, car, quotedAt, asking, askAgain, askTimer;
let offers = {};

// A connector's link is anybody's, so preferences and receipts stay on the phone that made them.
const kept = (name, otherwise) => JSON.parse(localStorage.getItem(`wattherd-${name}`)) ?? otherwise;
const keep = (name, value) => localStorage.setItem(`wattherd-${name}`, JSON.stringify(value));
const preferences = () => (me.kind === "driver" ? (me.preferences ?? {}) : kept("preferences", {}));
const pathOf = ({ id }) => `me/sessions/${encodeURIComponent(id)}`;

async function remember(changes) {
  const body = { ...preferences(), ...changes };
  if (me.kind !== "driver") return keep("preferences", body);
  await api("me/preferences", { method: "PUT", body });
  me.preferences = body;
}

async function update() {
  try {
    const [who, { items }] = await Promise.all([api("me"), api("me/sessions", { query: { limit: 10 } })]);
    me = who;
    Object.assign(session, { now: Date.parse(me.now), timezone: me.timezone });
    const open = items.filter((s) => s.need);
    const ended = me.kind === "driver" ? items.filter((s) => !s.need) : await seenHere(open);
    session.currency = [...open, ...ended][0]?.receipt.currency ?? session.currency;
    render(open, ended);
  } catch (error) {
    if (error.status === 403) return location.replace(`.#${session.token}`);
    show($("#alerts"), alertBox("warning", error.message, " Charging goes on as planned."));
    if (error.status === undefined) throw error;
  }
}

const lastSeen = new Map();

/** The ended sessions that this phone saw at this connector while they were open. */
async function seenHere(open) {
  const name = `seen-${me.name}`;
  const others = kept(name, [])
    .filter(({ id }) => !open.some((s) => s.id === id))
    .slice(0, KEPT_RECEIPTS);
  keep(name, [...open.map(({ id, key }) => ({ id, key })), ...others]);
  for (const seen of others) {
    const known = lastSeen.get(seen.id);
    if (known === null || (known?.ended_at && known.receipt.amount != null)) continue;
    lastSeen.set(
      seen.id,
      await api(pathOf(seen), { query: { key: seen.key } }).catch((error) =>
        error.status === 404 ? null : undefined,
      ),
    );
  }
  return others.map(({ id }) => lastSeen.get(id)).filter(Boolean);
}

function render(open, ended) {
  const before = car;
  show(
    $("#which"),
    open.map((s) => h("option", { value: s.id, "data-key": s.id }, placeOf(s))),
  );
  $("#which").hidden = open.length < 2;
  car = open.find((s) => s.id === $("#which").value);
  $("#name").textContent = car && me.kind !== "driver" ? "" : me.name;
  show($("#alerts"), car?.risk && missed(car));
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
  $("#chooser").hidden = !car;
  $("#car").hidden = !car && me.kind !== "driver";
  $("#week").hidden = me.kind !== "driver";
  if (!$("#week").open) fillWeekForm();
  const quoted = car?.receipt.basis === "quoted";
  $("#chooser h2").textContent = quoted ? "Change your choice" : "Choose how to charge";
  if (!carForm.dataset.filled || car?.id !== before?.id) fillCarForm();
  if (car && car.id !== before?.id) startChoosing(!quoted);
  else if (car && $("#chooser").open && performance.now() - quotedAt > REQUOTE_MS) ask();
}

const HALTED = {
  stopped: "Charging has been stopped. ",
  "not-drawing": "Your car has stopped taking power. ",
};

function missed({ risk, need, status }) {
  if (HALTED[status])
    return alertBox(
      "critical",
      h("b", HALTED[status]),
      need.energy_is_stated && `It is ${number(risk.shortfall_kwh)} kWh short of what you asked for.`,
    );
  if (risk.cause === "charger")
    return alertBox(
      "critical",
      h("b", "The charger has a problem. "),
      `Your car still needs ${number(risk.shortfall_kwh)} kWh, and may not get it.`,
    );
  const lack =
    risk.cause === "late"
      ? `It was due at ${when(need.deadline)}, and still needs ${number(risk.shortfall_kwh)} kWh.`
      : `It will be ${number(risk.shortfall_kwh)} kWh short at ${when(need.deadline)}, because ${risk.why}.`;
  return alertBox("critical", h("b", "Your car will not be ready in time. "), lack);
}

function progress(s) {
  const { need, receipt: bill, request } = s;
  const product = PRODUCTS[request.product];
  const chosen = ["driver", "product"].includes(need.source);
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
    (chosen || s.power_kw > 0) &&
      facts([
        ["Power", `${number(s.power_kw ?? 0)} kW`],
        chosen && [s.status === "on-track" ? "Ready by" : "Due", when(need.deadline)],
        bill.amount != null && ["Cost so far", money(bill.amount)],
        s.soc != null && ["Battery", `${number(100 * s.soc, 0)}%`],
      ]),
    chosen && planStrip(s.plan),
    bill.basis === "quoted" &&
      h("small", `Your price is fixed at ${perKwh(bill.price_per_mwh)}. It counts from your choice on.`),
  ];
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

// Choosing

const leavesAt = h("input", {
  type: "time",
  "aria-label": "Departure time",
  oninput: () => ((radios.value = "departure"), askSoon()),
});
const option = (kind, mark, ...title) =>
  h(
    `label.offer.${kind}`,
    h("input", { type: "radio", name: "kind", value: kind, onchange: showOffers }),
    h("span.mark", icon(mark), icon("check")),
    h("span", title, h("span.ready")),
    h("span.price"),
  );
$("#offers").append(
  ...Object.entries(PRODUCTS).map(([kind, { name, says, mark }]) =>
    option(kind, mark, h("b", name), " ", h("small", says)),
  ),
  option("departure", "clock", h("b", "When I leave"), leavesAt),
);
const radios = $("#choice").elements.kind;

function startChoosing(open) {
  const [usual, { request, need }] = [preferences(), car];
  setEnergy(
    Math.round(
      10 * (need.energy_is_stated ? need.energy_kwh : (usual.energy_kwh ?? Math.ceil(need.energy_kwh))),
    ) / 10,
  );
  const ownTime = request.departure && !request.product && !request.charge_now;
  leavesAt.value = ownTime
    ? wallClock(request.departure).slice(11)
    : (usual.leaves_at?.slice(0, 5) ?? "07:00");
  radios.value =
    request.product ?? (ownTime ? "departure" : usual.choice === "now" ? "red" : (usual.choice ?? "green"));
  $("#remember").checked = Boolean(usual.choice);
  offers = {};
  if ($("#chooser").open && open) ask();
  $("#chooser").open = open;
}

function setEnergy(kwh, from) {
  const { battery_kwh, arrival_soc } = car.request;
  const room = battery_kwh && arrival_soc != null ? battery_kwh * (1 - arrival_soc) : null;
  if (from !== $("#slider"))
    Object.assign($("#slider"), { max: Math.ceil(Math.max(kwh, room ?? battery_kwh ?? 60)), value: kwh });
  if (from !== $("#energy")) $("#energy").value = kwh;
  $("#energy-hint").textContent =
    room == null ? "" : `to about ${number(Math.min(100, 100 * (arrival_soc + kwh / battery_kwh)), 0)}%`;
}

function departure() {
  const on = (days) =>
    fromWallClock(
      `${new Date(Date.parse(wallClock(session.now).slice(0, 10)) + days * 86_400_000).toISOString().slice(0, 10)}T${leavesAt.value}`,
    );
  return leavesAt.value ? (on(0) > session.now ? on(0) : on(1)).toISOString() : null;
}

/** What is shown is no longer what is asked for, so it cannot be chosen until the answer comes. */
function askSoon() {
  waiting();
  askAgain = asking;
  clearTimeout(askTimer);
  askTimer = setTimeout(ask, 250);
}

function waiting() {
  $("#offers").setAttribute("aria-busy", "true");
  $("#confirm").disabled = $("#now").disabled = true;
}

async function ask() {
  if (asking) return void (askAgain = true);
  if (!car || !$("#energy").validity.valid) return;
  [asking, askAgain, quotedAt] = [true, false, performance.now()];
  waiting();
  try {
    const { items } = await api(`${pathOf(car)}/offers`, {
      query: { energy_kwh: $("#energy").value, departure: departure() },
    });
    offers = Object.fromEntries(items.map((offer) => [offer.kind, offer]));
    $("#no-offer").textContent = "";
  } catch (error) {
    offers = {};
    $("#no-offer").textContent = error.message;
  }
  asking = false;
  if (askAgain) return ask();
  $("#offers").removeAttribute("aria-busy");
  showOffers();
}

/** With no promise to be had, a departure time can still be stated, unless a price is fixed. */
const bestEffort = () =>
  radios.value === "departure" && !offers.departure?.id && leavesAt.value && car?.receipt.basis !== "quoted";

function showOffers() {
  for (const radio of radios) {
    const offer = offers[radio.value];
    radio.disabled = !offer?.id && radio.value !== "departure";
    if (radio.disabled && radio.checked) radios.value = "departure";
    const more = offer?.energy_kwh > +$("#energy").value + 0.05 ? `, ${number(offer.energy_kwh)} kWh` : "";
    show(
      $(".ready", radio.parentNode),
      offer?.id ? `Ready by ${when(offer.ready_by)}${more}` : (offer?.why_not ?? "Not on offer"),
    );
    show(
      $(".price", radio.parentNode),
      offer?.id && [h("b", money(offer.amount)), h("small", perKwh(offer.price_per_mwh))],
    );
  }
  const [chosen, now, busy] = [offers[radios.value], offers.now, $("#offers").hasAttribute("aria-busy")];
  const name = PRODUCTS[radios.value]?.name.toLowerCase() ?? "this time";
  $("#confirm").textContent = chosen?.id
    ? `Choose ${name} for ${money(chosen.amount)}`
    : bestEffort()
      ? "Ask for this time, with no promise"
      : "Choose";
  $("#confirm").disabled = busy || !(chosen?.id || bestEffort());
  show(
    $("#now"),
    icon("bolt"),
    " Charge now",
    h("small", now?.id ? ` · ${money(now.amount)}, by ${when(now.ready_by)}` : " · not on offer"),
  );
  $("#now").disabled = busy || !now?.id;
}

async function choose(kind) {
  const [offer, energy_kwh] = [offers[kind], +$("#energy").value];
  waiting();
  try {
    if (offer?.id) await api(`${pathOf(car)}/choice`, { method: "POST", body: { offer: offer.id } });
    else await api(`${pathOf(car)}/need`, { method: "POST", body: { energy_kwh, departure: departure() } });
    if ($("#remember").checked)
      await remember({ choice: kind, energy_kwh, leaves_at: leavesAt.value || null });
    else if (preferences().choice) await remember({ choice: null, energy_kwh: null });
  } catch (error) {
    toast(error.message);
    return ask();
  }
  toast(
    offer?.id
      ? `Your car will be ready by ${when(offer.ready_by)}.`
      : "Your car gets as much as the grid allows.",
  );
  $("#chooser").open = false;
  $("#status").focus();
  refresh();
}

for (const input of [$("#energy"), $("#slider")])
  input.oninput = () => (setEnergy(+input.value, input), askSoon());
$("#chooser").ontoggle = () => $("#chooser").open && ask();
$("#choice").onsubmit = (event) => (event.preventDefault(), choose(radios.value));
$("#now").onclick = () => choose("now");

// The week

const DAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];
const weekForm = $("#week form");
const dayInputs = DAYS.map((day) => h("input", { type: "time", name: day.slice(0, 3).toLowerCase() }));
$(".fields", weekForm).append(...DAYS.map((day, n) => h("label.field", day, dayInputs[n])));

function fillWeekForm() {
  for (const input of dayInputs) input.value = preferences().ready_by?.[input.name]?.slice(0, 5) ?? "";
}

weekForm.onsubmit = async (event) => {
  event.preventDefault();
  const times = dayInputs.filter(({ value }) => value).map(({ name, value }) => [name, value]);
  try {
    await remember({ ready_by: Object.fromEntries(times) });
  } catch (error) {
    return void ($("[role=alert]", weekForm).textContent = error.message);
  }
  $("[role=alert]", weekForm).textContent = "";
  toast("Saved. It applies from the next plug-in.");
  $("#week").open = false;
  $("#week summary").focus();
};

// The car and its contract

const carForm = $("#car form");
const percent = (share) => (share == null ? "" : Math.round(100 * share));

function fillCarForm() {
  const said = Object.entries(car?.request ?? {}).filter(([, value]) => value !== null && value !== false);
  const terms = { ...preferences(), ...Object.fromEntries(said) };
  const f = carForm.elements;
  for (const name of ["battery_kwh", "contract", "last_trip_kwh"]) f[name].value = terms[name] ?? "";
  f.strike.value = terms.strike_price_per_mwh == null ? "" : terms.strike_price_per_mwh / 1000;
  f.reserve_soc.value = percent(terms.reserve_soc);
  f.soc.value = percent(car?.soc);
  f.soc.disabled = !car;
  f.v2g.checked = Boolean(terms.v2g);
  $("#v2g").hidden = Boolean(car) && !car.can_discharge;
  $("#unit").textContent = car ? `${session.currency}/kWh` : "per kWh";
  carForm.dataset.filled = "yes";
  carForm.onchange();
}

carForm.onchange = () => {
  $("#trip").hidden = carForm.elements.contract.value !== "psc";
  $("#reserve").hidden = $("#v2g").hidden || !carForm.elements.v2g.checked;
};

carForm.onsubmit = async (event) => {
  event.preventDefault();
  const f = carForm.elements;
  const read = (input, scale = 1) => (input.value === "" ? null : +(input.value * scale).toFixed(6));
  const terms = {
    battery_kwh: read(f.battery_kwh),
    strike_price_per_mwh: read(f.strike, 1000),
    contract: f.contract.value || null,
    last_trip_kwh: read(f.last_trip_kwh),
    v2g: f.v2g.checked,
    reserve_soc: read(f.reserve_soc, 0.01),
  };
  try {
    if (car)
      await api(`${pathOf(car)}/car`, {
        method: "PATCH",
        body: { ...terms, v2g: terms.v2g && car.can_discharge, soc: read(f.soc, 0.01) },
      });
    await remember(terms);
  } catch (error) {
    return void ($("[role=alert]", carForm).textContent = error.message);
  }
  $("[role=alert]", carForm).textContent = "";
  f.soc.value = "";
  toast("Saved.");
  $("#car").open = false;
  $("#car summary").focus();
  await update();
  if (car && $("#chooser").open) (setEnergy(+$("#energy").value), ask());
};

const refresh = poll(update, 3000);
$("#which").onchange = refresh;
