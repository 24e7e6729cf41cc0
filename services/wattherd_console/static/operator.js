// The operator page's frame: the sign-in, the views, and keeping the one in view up to date.

import { $, alertBox, api, day, h, poll, session, show, wallClock, when } from "./common.js";
import { chargers } from "./chargers.js";
import { grid } from "./grid.js";
import { sessions } from "./sessions.js";
import { access } from "./access.js";
import { drivers } from "./accounts.js";
import { bidView } from "./bid.js";
import { moneyView } from "./money.js";
import { overview } from "./overview.js";
import { page } from "./widgets.js";

const KEPT = "wattherd-sign-in";
const ofLists = (make) => () => {
  const lists = make();
  return {
    cards: lists.map((list) => list.card),
    update: () => Promise.all(lists.map((list) => list.update())),
  };
};
const VIEWS = {
  overview,
  sessions: ofLists(sessions),
  chargers: ofLists(chargers),
  grid: ofLists(grid),
  drivers: ofLists(drivers),
  bid: bidView,
  money: moneyView,
  access: ofLists(access),
};

// A link's token is exchanged for a sign-in, which all of this browser's tabs share.
const given = location.hash.startsWith("#wh_");
session.token = localStorage.getItem(KEPT) ?? "";
addEventListener("hashchange", () => location.reload());
addEventListener("storage", ({ key, newValue }) => {
  if (key !== KEPT) return;
  session.token = newValue ?? "";
  location.reload();
});

let view;

function address(changes) {
  const query = { ...Object.fromEntries(new URLSearchParams(location.search)), ...changes };
  return `?${new URLSearchParams(Object.entries(query).filter(([, value]) => value))}`;
}

function navigate(changes) {
  history.pushState(null, "", address(changes));
  follow();
}

function scopeInAddress() {
  const query = new URLSearchParams(location.search);
  return { portfolio: query.get("portfolio"), area: query.get("area") };
}

function follow() {
  page.scope = scopeInAddress();
  for (const box of document.querySelectorAll("dialog[open]")) box.close();
  view?.close?.();
  view = null;
  page.refresh();
}

function mount() {
  const asked = new URLSearchParams(location.search).get("view");
  const current = Object.hasOwn(VIEWS, asked) ? asked : "overview";
  const tab = (name) => {
    const onclick = (event) => event.ctrlKey || event.metaKey || (event.preventDefault(), page.go(name));
    return h(
      "a",
      { href: address({ view: name }), "aria-current": name === current && "page", onclick },
      name[0].toUpperCase() + name.slice(1),
    );
  };
  show($("nav"), Object.keys(VIEWS).map(tab));
  const { portfolio, area } = page.scope;
  $("#scope").value = JSON.stringify(area ? { portfolio: "", area } : { portfolio, area: "" });
  view = VIEWS[current]();
  $("main").replaceChildren(...view.cards);
}

async function offerScopes() {
  const areas = [];
  for (let offset = 0; offset != null;) {
    const found = await api("areas", { query: { offset, limit: 1000 } });
    areas.push(...found.items);
    offset = found.next_offset;
  }
  const portfolios = [...new Set(areas.map((area) => area.portfolio))];
  const option = (text, scope) => h("option", { value: JSON.stringify(scope) }, text);
  const group = (id) => [
    option(portfolios.length > 1 ? `All of ${id}` : "All areas", { portfolio: id, area: "" }),
    areas.filter((a) => a.portfolio === id).map((a) => option(a.id, { portfolio: "", area: a.id })),
  ];
  show($("#scope"), portfolios.map(group));
  $("#scope").hidden = areas.length < 2;
}

/** A phone shows the critical ones, or else the first, until the rest are asked for. */
function showProblems(problems) {
  const box = $("#problems");
  const rest = problems.slice(1).filter((problem) => problem.severity !== "critical").length;
  const isOpen = box.classList.contains("open");
  const onclick = () => (box.classList.toggle("open"), showProblems(page.overview.problems));
  show(
    box,
    problems.map((problem) => alertBox(problem.severity, problem.text)),
    rest > 0 && h("button.link.repeats", { onclick }, isOpen ? "Show fewer" : `Show ${rest} more`),
  );
}

async function update() {
  try {
    const { scope } = page;
    const o = await api("overview", { query: scope });
    if (!$("#scope").options.length) await offerScopes();
    if (scope !== page.scope) return;
    // Without one, some lists would cover the whole fleet while the selector names the first.
    scope.portfolio = o.portfolio;
    page.overview = o;
    Object.assign(session, { now: Date.parse(o.now), timezone: o.timezone, currency: o.currency });
    page.canChange = o.role === "operator";
    $("#clock").textContent = `${day(wallClock(o.now))} ${when(o.now)}`;
    $("#clock").title = o.timezone;
    $("#sign-out").title = `Signed in as ${o.caller} (${o.role})`;
    showProblems(o.problems);
    if (!view) mount();
    await Promise.all([view.update(), ...[...page.dialogs].map((update) => update())]);
  } catch (error) {
    if (error.status === 404 && location.search) return location.replace(".");
    show($("#problems"), alertBox("critical", error.message));
    if (error.status === undefined) throw error;
  }
}

if (given) location.replace(`sign-in${location.search}${location.hash}`);
else page.refresh = poll(update, 2000);
page.dialogs = new Set();
page.go = (name) => navigate({ view: name === "overview" ? "" : name });
$("#scope").onchange = (event) => navigate(JSON.parse(event.target.value));
$("#sign-out").onclick = async () => {
  // If the console is away, the browser still forgets the sign-in, and it expires.
  const ended = api("pass", { method: "DELETE" });
  localStorage.removeItem(KEPT);
  await ended.catch(() => null);
  location.replace("sign-in");
};
addEventListener("popstate", follow);
page.scope = scopeInAddress();
