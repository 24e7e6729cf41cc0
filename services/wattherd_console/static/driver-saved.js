// What a driver says once: the usual choice, the week, and the car with its contract.

import { $, h, number, perKwh, PRODUCTS, readNumber, session, show, toast } from "./common.js";
import { isOwn, link, preferences, remember, steer } from "./driver-link.js";

const DAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];
const keyOf = (day) => day.slice(0, 3).toLowerCase();
const percent = (share) => (share == null ? "" : Math.round(100 * share));
const isSet = (value) => value != null && value !== false;

const TERMS = {
  battery_kwh: (kwh) => `${number(kwh)} kWh battery`,
  strike_price_per_mwh: (price) => `fill up below ${perKwh(price)}`,
  contract: (name) => `${$(`#car option[value="${name}"]`).text.toLowerCase()} in peak hours`,
  last_trip_kwh: (kwh) => `last trip ${number(kwh)} kWh`,
  v2g: () => "may feed the grid",
  reserve_soc: (share) => `never below ${percent(share)}%`,
};

let shownId;

export function showSaved() {
  const { car } = link;
  $("#car").hidden = !car && !isOwn();
  $("#week").hidden = !isOwn();
  if (!$("#week").open) fillWeekForm();
  if (!$("#car").open || car?.id !== shownId) fillCarForm();
  shownId = car?.id;

  const parts = savedParts(preferences());
  $("#saved").hidden = !parts.length;
  $("#saved h2").textContent = isOwn() ? "Saved for each plug-in" : "Saved on this phone";
  show(
    $("#saved .stack"),
    parts.map(([name, text, cleared]) =>
      h(
        ".saved",
        { "data-key": name },
        h("p", h("small", name), text),
        h("button.link", { "aria-label": `Forget: ${name}`, onclick: () => forget(cleared) }, "Forget"),
      ),
    ),
  );
  const waiting = car && !isOwn() ? savedParts(unapplied(car)) : [];
  $("#apply").hidden = !waiting.length;
  show(
    $("#apply .stack"),
    waiting.map(([name, text]) => h(".saved", h("p", h("small", name), text))),
  );
}

/** Each is [name, words, the changes that clear it]. */
function savedParts(usual) {
  const { choice, energy_kwh, leaves_at, ready_by = {} } = usual;
  const how =
    choice === "departure"
      ? leaves_at && `by ${leaves_at.slice(0, 5)}`
      : choice === "now"
        ? "charge now"
        : PRODUCTS[choice]?.name.toLowerCase();
  const days = DAYS.filter((day) => ready_by[keyOf(day)]);
  const terms = Object.keys(TERMS).filter((name) => isSet(usual[name]));
  const listed = (words) => words.filter(Boolean).join(", ");
  return [
    [
      days.length ? "Usual choice, where your week has no time" : "Usual choice",
      listed([energy_kwh && `${number(energy_kwh)} kWh`, how]),
      { choice: null, energy_kwh: null, leaves_at: null },
    ],
    [
      "Ready by",
      listed(days.map((day) => `${day.slice(0, 3)} ${ready_by[keyOf(day)].slice(0, 5)}`)),
      { ready_by: {}, ...(choice === "departure" && !leaves_at && { choice: null }) },
    ],
    [
      "Your car",
      listed(terms.map((name) => TERMS[name](usual[name]))),
      Object.fromEntries(terms.map((name) => [name, name === "v2g" ? false : null])),
    ],
  ].filter(([, words]) => words);
}

/** What this phone has saved, and the car has not been told. */
function unapplied({ request, can_discharge }) {
  const usual = preferences();
  const open = Object.keys(TERMS).filter((name) => !isSet(request[name]) && (name !== "v2g" || can_discharge));
  if (!(request.departure || request.product || request.charge_now))
    open.push("choice", "energy_kwh", "leaves_at");
  return Object.fromEntries(open.filter((name) => isSet(usual[name])).map((name) => [name, usual[name]]));
}

/** Runs `work` once at a time. What goes wrong stays on `card`, in words. */
async function attempt(card, work) {
  if (card.hasAttribute("aria-busy")) return;
  card.setAttribute("aria-busy", "true");
  const problem = $("[role=alert]", card);
  try {
    toast(await work());
    problem.textContent = "";
    if (card.open) ((card.open = false), $("summary", card).focus());
  } catch (error) {
    problem.textContent = error.message;
  }
  card.removeAttribute("aria-busy");
  link.refresh();
}

const forget = (cleared) =>
  attempt($("#saved"), async () => {
    await remember(cleared);
    return link.car ? "Forgotten. This charge stays as it is." : "Forgotten.";
  });

// It takes a tap, since the car at a connector may be somebody else's.
$("#apply button").onclick = () =>
  attempt($("#apply"), async () => {
    await steer("preferences", unapplied(link.car));
    return "Applied to this car.";
  });

// The week

const weekForm = $("#week form");
const dayInputs = DAYS.map((day) => h("input", { type: "time", name: keyOf(day) }));
$(".fields", weekForm).append(...DAYS.map((day, n) => h("label.field", day, dayInputs[n])));

function fillWeekForm() {
  for (const input of dayInputs) input.value = preferences().ready_by?.[input.name]?.slice(0, 5) ?? "";
}

weekForm.onsubmit = (event) => {
  event.preventDefault();
  attempt($("#week"), async () => {
    const half = dayInputs.findIndex((input) => input.validity.badInput);
    if (half >= 0) throw new Error(`${DAYS[half]} needs both an hour and minutes.`);
    const times = dayInputs.filter(({ value }) => value).map(({ name, value }) => [name, value]);
    await remember({ ready_by: Object.fromEntries(times) });
    return "Saved. It applies from the next plug-in.";
  });
};

// The car and its contract

const carForm = $("#car form");
const f = carForm.elements;
let filledSoc;

/** With a car, it shows what is in force for that car, and else what is saved. */
function fillCarForm() {
  const { car } = link;
  const terms = car?.request ?? preferences();
  for (const name of ["battery_kwh", "contract", "last_trip_kwh"]) f[name].value = terms[name] ?? "";
  f.strike.value = terms.strike_price_per_mwh == null ? "" : +(terms.strike_price_per_mwh / 1000).toFixed(6);
  f.reserve_soc.value = percent(terms.reserve_soc);
  f.soc.value = filledSoc = String(percent(car?.soc));
  f.soc.disabled = !car;
  f.v2g.checked = Boolean(terms.v2g);
  $("#v2g").hidden = Boolean(car) && !car.can_discharge;
  $("#unit").textContent = car ? `${session.currency}/kWh` : "per kWh";
  carForm.onchange();
}

carForm.onchange = () => {
  $("#trip").hidden = f.contract.value !== "psc";
  $("#reserve").hidden = $("#v2g").hidden || !f.v2g.checked;
};

function read(input, label, limits, scale = 1) {
  const value = input.closest("label").hidden ? null : readNumber(input.value, label, limits);
  return value === null ? null : +(value * scale).toFixed(6);
}

carForm.onsubmit = (event) => {
  event.preventDefault();
  attempt($("#car"), async () => {
    const share = { min: 0, max: 100, unit: "%" };
    const terms = {
      battery_kwh: read(f.battery_kwh, "The battery", { min: 1, max: 2000, unit: "kWh" }),
      strike_price_per_mwh: read(f.strike, "The price", { min: -1000, max: 1000, unit: "per kWh" }, 1000),
      contract: f.contract.value || null,
      last_trip_kwh: read(f.last_trip_kwh, "The last trip", { min: 0, max: 2000, unit: "kWh" }),
      v2g: f.v2g.checked && !$("#v2g").hidden,
      reserve_soc: read(f.reserve_soc, "The reserve", share, 0.01),
    };
    const soc = read(f.soc, "The charge", share, 0.01);
    const before = link.car?.request;
    if (before) {
      const saysSoc = terms.battery_kwh || f.soc.value !== filledSoc;
      await steer("car", { ...terms, soc: saysSoc ? soc : null }, "PATCH");
    }
    // A field that this car left empty says nothing against what is saved.
    const said = Object.entries(terms).filter(([name, value]) => !before || isSet(value) || isSet(before[name]));
    await remember(Object.fromEntries(said));
    return "Saved.";
  });
};
