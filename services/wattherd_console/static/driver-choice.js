// The offers for the car that is plugged in, and the choice of one.

import {
  $,
  api,
  fromWallClock,
  h,
  icon,
  money,
  number,
  perKwh,
  PRODUCTS,
  readNumber,
  session,
  show,
  toast,
  wallClock,
  when,
} from "./common.js";
import { link, pathOf, preferences, remember, steer } from "./driver-link.js";

const REQUOTE_MS = 120_000;
const ENERGY = { min: 0.1, max: 2000, unit: "kWh", required: true };

let startedFor, isEdited, quotedAt, quotedFor, asking, askAgain, askTimer, unanswered, isEstimate;
let offers = {};
/** What is typed, or null while that is no energy. */
let energyKwh = null;

const leavesAt = h("input", {
  type: "time",
  "aria-label": "Departure time",
  oninput: () => ((radios.value = "departure"), askSoon()),
});
const option = (kind, mark, name, input) =>
  h(
    `label.offer.${kind}`,
    h("input", { type: "radio", name: "kind", value: kind, onchange: showOffers }),
    h("span.mark", icon(mark), icon("check")),
    h("span", h("b", name), " ", h("small.best"), input, h("span.ready")),
    h("span.price"),
  );
$("#offers").append(
  ...Object.entries(PRODUCTS).map(([kind, { name, mark }]) => option(kind, mark, name)),
  option("departure", "clock", "When I leave", leavesAt),
);
const radios = $("#choice").elements.kind;

/** What offers rest on, without the small changes of each meter reading. */
const basisOf = ({ reason, most_kw, most_kwh, request }) =>
  JSON.stringify([reason, Math.round(most_kw), Math.round(most_kwh), request]);

export function showChooser() {
  const { car } = link;
  $("#chooser").hidden = !car;
  if (!car) return void (startedFor = null);
  const { basis, price_per_mwh } = car.receipt;
  $("#chooser h2").textContent = basis === "quoted" ? "Change your choice" : "Choose how to charge";
  $("#terms").textContent =
    `Times assume that your car takes up to ${number(car.most_kw)} kW. ` +
    (basis === "flat" ? `With no choice you pay the standard price, ${perKwh(price_per_mwh)}. ` : "");
  // What the driver has typed stays. Until then the form follows what is known of the car.
  const known = ({ request, most_kwh }) => JSON.stringify([request, most_kwh == null]);
  if (car.id !== startedFor?.id || (!isEdited && known(car) !== known(startedFor))) return startChoosing();
  showEnergy();
  const outdated = basisOf(car) !== quotedFor || Date.now() - quotedAt > REQUOTE_MS;
  if ($("#chooser").open && !asking && (unanswered || outdated)) ask();
}

function startChoosing() {
  const [usual, { request, need, most_kwh, receipt }] = [preferences(), link.car];
  const [isNew, quoted] = [link.car.id !== startedFor?.id, receipt.basis === "quoted"];
  const open = isNew ? !quoted : $("#chooser").open && receipt.basis === startedFor.receipt.basis;
  [startedFor, isEdited] = [link.car, false];
  isEstimate = !need.energy_is_stated && usual.energy_kwh == null;
  const kwh = need.energy_is_stated ? need.energy_kwh : (usual.energy_kwh ?? Math.ceil(need.energy_kwh));
  $("#energy").value = Math.max(ENERGY.min, +Math.min(kwh, most_kwh ?? kwh).toFixed(1));
  readEnergy();
  const ownTime = request.departure && !request.product && !request.charge_now;
  leavesAt.value = ownTime
    ? wallClock(request.departure).slice(11)
    : (usual.leaves_at?.slice(0, 5) ?? "07:00");
  radios.value =
    request.product ?? (ownTime ? "departure" : usual.choice === "now" ? "red" : (usual.choice ?? "green"));
  $("#remember").checked = false;
  $("#refused").textContent = "";
  offers = {};
  if ($("#chooser").open && open) ask();
  $("#chooser").open = open;
}

function readEnergy() {
  let problem = "";
  try {
    energyKwh = readNumber($("#energy").value, "Energy", ENERGY);
  } catch (error) {
    [energyKwh, problem] = [null, error.message];
  }
  $("#energy-problem").textContent = problem;
  $("#energy").setAttribute("aria-invalid", Boolean(problem));
  showEnergy();
}

function showEnergy() {
  const { request, most_kwh, soc, energy_kwh } = link.car;
  const [kwh, battery] = [energyKwh ?? 0, request.battery_kwh];
  const max = Math.ceil(Math.max(kwh, most_kwh ?? battery ?? 60));
  if (document.activeElement !== $("#slider")) Object.assign($("#slider"), { max, value: kwh });
  const [from, adds] = soc ? [soc, kwh - energy_kwh] : [request.arrival_soc, kwh];
  $("#energy-hint").textContent =
    kwh && battery && from != null
      ? `to about ${number(Math.min(100, 100 * (from + Math.max(0, adds) / battery)), 0)}%`
      : "";
  $("#energy-note").textContent =
    most_kwh != null && kwh > most_kwh + 0.1
      ? `The battery has room for ${number(most_kwh)} kWh at most, so the offers are for that.` +
        (battery ? "" : " Give its size under Car and contract for a closer figure.")
      : isEstimate
        ? "This is our estimate. Charging stops at the amount that you choose, so check it."
        : "";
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
  if (!link.car) return;
  [asking, askAgain, quotedAt, quotedFor] = [true, false, Date.now(), basisOf(link.car)];
  waiting();
  try {
    const query = { energy_kwh: energyKwh, departure: departure() };
    const items = energyKwh ? (await api(`${pathOf(link.car)}/offers`, { query })).items : [];
    [offers, unanswered] = [Object.fromEntries(items.map((offer) => [offer.kind, offer])), false];
    $("#no-offer").textContent = "";
  } catch (error) {
    [offers, unanswered] = [{}, !(error.status >= 400 && error.status < 500)];
    $("#no-offer").textContent = error.message;
  }
  asking = false;
  if (askAgain) return ask();
  $("#offers").removeAttribute("aria-busy");
  showOffers();
}

/** With no promise to be had, a departure time can still be stated, unless a price is fixed. */
const bestEffort = () =>
  radios.value === "departure" &&
  !offers.departure?.id &&
  energyKwh &&
  !unanswered &&
  leavesAt.value &&
  link.car?.receipt.basis !== "quoted";

/** Says cheapest or fastest of an offer that none beats, Charge now included, and that beats some. */
function merits(offer) {
  const made = Object.values(offers).filter((each) => each.id);
  const leads = (by) => made.every((o) => by(offer) <= by(o)) && made.some((o) => by(offer) < by(o));
  if (!offer?.id) return "";
  const [cheapest, fastest] = [leads((o) => +o.amount), leads((o) => Date.parse(o.ready_by))];
  return cheapest && fastest ? "Cheapest and fastest" : cheapest ? "Cheapest" : fastest ? "Fastest" : "";
}

function showOffers() {
  const busy = $("#offers").hasAttribute("aria-busy");
  for (const radio of radios) {
    const offer = offers[radio.value];
    radio.disabled = !offer?.id && radio.value !== "departure";
    // A slip of the finger or of the network does not change what is selected.
    if (radio.disabled && radio.checked && energyKwh && !unanswered && !busy) radios.value = "departure";
    show($(".best", radio.parentNode), merits(offer));
    const other = Math.abs(offer?.energy_kwh - energyKwh) > 0.05 ? `, ${number(offer.energy_kwh)} kWh` : "";
    show(
      $(".ready", radio.parentNode),
      offer?.id ? `Ready by ${when(offer.ready_by)}${other}` : offer?.why_not,
    );
    show(
      $(".price", radio.parentNode),
      offer?.id && [
        h("b", money(offer.amount)),
        h("small", perKwh(offer.price_per_mwh)),
        +offer.saving > 0 && h("small.toned.good", `Saves ${money(offer.saving)}`),
      ],
    );
  }
  const [chosen, now] = [offers[radios.value], offers.now];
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
    " Charge now ",
    now && h("small", now.id ? `${money(now.amount)}, ready by ${when(now.ready_by)}` : "Not on offer"),
    merits(now) && h("small", merits(now)),
  );
  $("#now").disabled = busy || !now?.id;
}

async function choose(kind) {
  const [offer, energy_kwh] = [offers[kind], energyKwh];
  waiting();
  $("#refused").textContent = "";
  try {
    if (offer?.id) await steer("choice", { offer: offer.id });
    else await steer("need", { energy_kwh, departure: departure() });
  } catch (error) {
    $("#refused").textContent = error.status ? error.message : "No answer came. Check your choice above.";
    return ask();
  }
  let said = offer?.id
    ? `Your car will be ready by ${when(offer.ready_by)}.`
    : link.car?.reason === "unsteered"
      ? "Noted. It counts once charging is steered again."
      : "Your car gets as much as the grid allows.";
  if ($("#remember").checked) {
    const leaves_at = kind === "departure" ? leavesAt.value : null;
    await remember({ choice: kind, energy_kwh, leaves_at }).catch((error) => {
      said += ` It was not saved for next time. ${error.message}`;
    });
  }
  toast(said);
  isEdited = isEstimate = $("#remember").checked = $("#chooser").open = false;
  $("#status").focus();
  link.refresh();
}

for (const input of [$("#energy"), $("#slider")])
  input.oninput = () => {
    if (input === $("#slider")) $("#energy").value = input.value;
    isEstimate = false;
    readEnergy();
    askSoon();
  };
$("#choice").oninput = () => void (isEdited = true);
$("#chooser").ontoggle = () => $("#chooser").open && ask();
$("#choice").onsubmit = (event) => (event.preventDefault(), choose(radios.value));
$("#now").onclick = () => choose("now");
