// The view of sessions, and one session's dialog.

import {
  alertBox,
  api,
  bar,
  facts,
  h,
  number,
  perKwh,
  pill,
  placeOf,
  planStrip,
  PRODUCTS,
  show,
  statePill,
  when,
} from "./common.js";
import { needDialog } from "./need.js";
import { closeButton, dialog, link, list, page } from "./widgets.js";

const SOURCES = { driver: "Stated", product: "By product", habit: "Learned", default: "Assumed" };

function energy({ energy_kwh, need, risk }) {
  if (!need) return `${number(energy_kwh)} kWh`;
  const target = h("span.quiet", ` / ${need.energy_is_stated ? "" : "≈"}${number(need.energy_kwh)} kWh`);
  return [number(energy_kwh), target, bar(energy_kwh / need.energy_kwh, risk ? "critical" : "good")];
}

const kw = (value) => (value == null ? "Not known" : `${number(value)} kW`);
const shortfall = (risk) => `${number(risk.shortfall_kwh)} kWh short: ${risk.why}.`;

export const sessionColumns = [
  ["Charger", (s) => link(placeOf(s), () => sessionDialog(s), "name")],
  ["Tag", (s) => h("span.name.quiet", s.user || "–"), "optional"],
  ["State", (s) => (s.status === "at-risk" ? pill("At risk", "critical", "alert") : statePill(s))],
  ["Energy", energy, "gauge"],
  ["Power", (s) => (s.power_kw ? `${number(s.power_kw)} kW` : "–"), "num.optional"],
  ["Due", (s) => when(s.need?.deadline ?? s.ended_at), "num.optional"],
  ["Why", (s) => (s.risk ? shortfall(s.risk) : s.why), "words.optional"],
];

export const sessions = () => [
  list({
    title: "Sessions",
    path: "sessions",
    columns: sessionColumns,
    keyOf: (s) => s.id,
    empty: "There are no such sessions.",
    search: "Charger or tag",
    filters: { Open: { state: "open" }, "At risk": { at_risk: true }, Closed: { state: "closed" }, All: {} },
  }),
];

function sessionDialog(first) {
  const [body, problem, path] = [
    h(".stack"),
    h("p.toned.critical", { role: "alert" }),
    `sessions/${encodeURIComponent(first.id)}`,
  ];
  const act = (label, verb, classes = "") => {
    const onclick = () =>
      api(`${path}/${verb}`, { method: "POST" })
        .then(
          () => "",
          (error) => error.message,
        )
        .then((text) => ((problem.textContent = text), update()))
        .catch(page.refresh);
    return h(`button.${classes}`, { onclick }, label);
  };
  const footer = h("footer.row", closeButton());
  const box = dialog(placeOf(first), body, problem, footer);

  function render(s) {
    const { need, request } = s;
    show(
      body,
      h(
        ".row",
        statePill(s),
        request?.product &&
          pill(PRODUCTS[request.product].name, request.product, PRODUCTS[request.product].mark),
      ),
      h("p", s.why),
      s.risk && alertBox("critical", shortfall(s.risk)),
      h("div", energy(s)),
      facts([
        ["Plugged in", when(s.arrival)],
        need
          ? [`Due (${SOURCES[need.source].toLowerCase()})`, when(need.deadline)]
          : ["Ended", when(s.ended_at)],
        need && ["Drawing", kw(s.power_kw)],
        need && ["Allowed", kw(s.allowed_kw)],
        s.soc != null && ["Battery", `${number(100 * s.soc, 0)}%`],
        s.quoted_per_mwh != null && ["Quoted", perKwh(s.quoted_per_mwh)],
        s.user && ["Tag", s.user],
      ]),
      planStrip(s.plan ?? []),
    );
    const steerable = page.canChange && request;
    const resume = act("Follow the plan", "resume");
    show(
      footer,
      closeButton(),
      steerable && [
        h("button", { onclick: () => needDialog(s) }, "State a need"),
        request.stopped ? resume : act("Stop", "stop", "danger"),
        request.charge_now && !request.stopped ? resume : act("Boost", "boost", "primary"),
      ],
    );
  }
  async function update() {
    try {
      render(await api(path));
    } catch (error) {
      if (error.status !== 404) throw error;
      problem.textContent = error.message;
    }
  }
  render(first);
  page.dialogs.add(update);
  box.addEventListener("close", () => (page.dialogs.delete(update), page.refresh()));
  return update();
}
