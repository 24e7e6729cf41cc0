// Load against limit, with the plan, the position and the price.

import { h, session, wallClock } from "./common.js";

const dark = matchMedia("(prefers-color-scheme: dark)");
const COLOURS = {
  base: ["#dde3ea", "#2f3b49"],
  charging: ["#12a07f", "#2fc39a"],
  plan: ["#8fd8c4", "#1f7561"],
  pastPlan: ["#0b4f40", "#c9f5e8"],
  expected: ["#cdeee4", "#1d4a42"],
  limit: ["#c8372d", "#ff8f86"],
  soft: ["#c27c00", "#f3b64e"],
  position: ["#2563c4", "#7db0ff"],
  price: ["#8154c0", "#bb9af7"],
  ink: ["#18222d", "#e9eef3"],
  quiet: ["#566372", "#9dabb9"],
  grid: ["#edf0f4", "#242e39"],
  card: ["#ffffff", "#19212a"],
};
const colour = (name) => COLOURS[name][+dark.matches];

let library;
const plotly = () =>
  (library ??= new Promise((resolve, reject) => {
    const onerror = () => ((library = null), reject(new Error("The chart could not be loaded.")));
    document.head.append(
      h("script", { src: "static/plotly.min.js", onload: () => resolve(window.Plotly), onerror }),
    );
  }));

/** Draws the timeline, and returns its legend. With `carsAlone`, other load does not dwarf the cars. */
export async function drawTimeline(element, timeline, carsAlone) {
  // Limits are on the whole load, so they are left out with it.
  const without = { base_kw: timeline.base_kw.map(() => 0), limit_kw: [], soft_limit_kw: [] };
  const traces = tracesOf(carsAlone ? { ...timeline, ...without } : timeline);
  await (
    await plotly()
  ).react(element, traces, layoutOf(timeline, element), { displayModeBar: false, responsive: true });
  const mark = ({ line, fillcolor, fill, yaxis }) =>
    fill && !yaxis
      ? h("i", { style: { background: fillcolor } })
      : h("i.line", { style: { borderColor: line.color, borderTopStyle: line.dash ? "dashed" : "solid" } });
  return traces.filter((trace) => trace.name).map((trace) => h("span", mark(trace), trace.name));
}

function tracesOf(t) {
  const edges = [...t.base_kw, 0].map((_, n) => wallClock(Date.parse(t.start) + 1000 * n * t.step_s));
  // When the clocks go back, the repeated hour is drawn once.
  let latest = "";
  const kept = edges.map((edge) => edge > latest && Boolean((latest = edge)));
  const closed = (values) =>
    [...values, null].map((value, n) => value ?? values[n - 1] ?? null).filter((_, n) => kept[n]);
  const x = edges.filter((_, n) => kept[n]);
  const sum = (...columns) =>
    columns[0].map((_, n) => columns.reduce((total, column) => total + (column[n] ?? 0), 0));

  const trace = (name, values, own, unit, more) => {
    const said = [...own, null].filter((_, n) => kept[n]);
    const hovertext = said.map(
      (value) =>
        `${name}: <b>${value?.toLocaleString("en-GB", { maximumFractionDigits: 1 }) ?? "–"}</b>${value == null ? "" : unit}`,
    );
    return { name, x, y: closed(values), mode: "lines", hovertext, hoverinfo: "x+text", ...more };
  };
  const used = (values) => values.some((value) => value);
  const area = (name, top, own, key) =>
    used(own) &&
    trace(name, top, own, " kW", {
      fill: "tonexty",
      fillcolor: colour(key),
      line: { shape: "hv", width: 0, color: colour(key) },
    });
  const line = (name, top, own, key, dash) =>
    own.some((value) => value != null) &&
    trace(name, top, own, " kW", { line: { shape: "hv", width: 1.75, dash, color: colour(key) } });
  const price = (name, values, dash) =>
    values.some((value) => value != null) &&
    trace(name, values, values, " /MWh", {
      yaxis: "y2",
      line: { shape: "hv", width: 1.75, dash, color: colour("price") },
    });

  // The present quarter-hour has both a measurement and a plan; the measurement is drawn.
  const ahead = (values) => values.map((value, n) => (t.charging_kw[n] == null ? value : null));
  const [plan, expected] = [ahead(t.plan_kw), ahead(t.expected_kw)];
  const onBase = (values) => values.map((kw, n) => (kw == null ? null : kw + t.base_kw[n]));
  return [
    area("Other load", t.base_kw, t.base_kw, "base"),
    area("Charging", sum(t.base_kw, t.charging_kw), t.charging_kw, "charging"),
    area("Planned", sum(t.base_kw, t.charging_kw, plan), plan, "plan"),
    area("Cars to come", sum(t.base_kw, t.charging_kw, plan, expected), expected, "expected"),
    used(t.past_plan_kw) && line("Was planned", onBase(t.past_plan_kw), t.past_plan_kw, "pastPlan", "dot"),
    line("Bought", onBase(t.position_kw), t.position_kw, "position"),
    line("Soft limit", t.soft_limit_kw, t.soft_limit_kw, "soft", "dot"),
    line("Limit", t.limit_kw, t.limit_kw, "limit", "dash"),
    price("Price", t.price_per_mwh),
    price("Price forecast", t.forecast_per_mwh, "dot"),
  ].filter(Boolean);
}

function layoutOf(t, element) {
  const now = wallClock(t.now);
  const axis = {
    gridcolor: colour("grid"),
    zerolinecolor: colour("grid"),
    fixedrange: true,
    automargin: true,
    ticklabelstandoff: 5,
  };
  const title = (text) => ({ text, standoff: 6, font: { size: 11 } });
  const currency = session.currency.replace(/[<>&]/g, "");
  return {
    margin: { l: 44, r: 4, t: 18, b: 24 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: getComputedStyle(element).fontFamily, size: 11.5, color: colour("quiet") },
    showlegend: false,
    dragmode: false,
    hovermode: "x unified",
    hoversubplots: "axis",
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("grid"), font: { color: colour("ink") } },
    xaxis: {
      ...axis,
      type: "date",
      anchor: "y2",
      showgrid: false,
      tickformat: t.base_kw.length > 200 ? "%a %H:%M" : "%H:%M",
      hoverformat: "%a %H:%M",
      tickangle: 0,
      nticks: element.clientWidth / 85,
    },
    yaxis: { ...axis, domain: [0.28, 1], rangemode: "tozero", tickformat: ",~f", title: title("kW") },
    yaxis2: { ...axis, domain: [0, 0.21], nticks: 4, title: title(`${currency}/MWh`) },
    shapes: [
      {
        type: "line",
        x0: now,
        x1: now,
        yref: "paper",
        y0: 0,
        y1: 1,
        line: { width: 1.25, color: colour("ink") },
      },
    ],
    annotations: [
      {
        x: now,
        yref: "paper",
        y: 1,
        yanchor: "bottom",
        text: "<b>now</b>",
        showarrow: false,
        font: { color: colour("ink") },
      },
    ],
  };
}
