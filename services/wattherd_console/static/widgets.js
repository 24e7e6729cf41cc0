// The operator page's building blocks: paged tables and dialogs.

import { $, alertBox, api, call, h, number, sentence, show, toast } from "./common.js";

export const page = { scope: {}, canChange: false, overview: null, refresh() {}, go() {} };

let saves = 0;

// The second click of a double click would land on whatever the first has put in its place.
let lastClick = {};
addEventListener(
  "click",
  (event) => {
    const button = event.detail > 0 && event.target.closest("button:not(.repeats)");
    if (!button) return;
    // A phone may count each tap of a double tap as a first.
    const turned = button === lastClick.button && button.textContent !== lastClick.label;
    if (event.detail > 1 || (turned && event.timeStamp - lastClick.at < 500)) {
      event.preventDefault();
      event.stopPropagation();
    } else lastClick = { button, label: button.textContent, at: event.timeStamp };
  },
  true,
);

export const recalled = (name) => new URLSearchParams(location.search).get(name);

/** Keeps a control's value in the address, so that it outlasts a reload. */
export function remembered(name, control) {
  const usual = control.value;
  control.value = recalled(name) ?? usual;
  if (control.selectedIndex < 0) control.value = usual;
  control.addEventListener("input", () => {
    const url = new URL(location);
    if (control.value === usual) url.searchParams.delete(name);
    else url.searchParams.set(name, control.value);
    history.replaceState(null, "", url);
  });
  return control;
}

/** For what is costly to work out: it is asked again only after a change, or half a minute. */
export function seldom() {
  let last = {};
  return async (path, options) => {
    const asked = JSON.stringify([path, options, saves]);
    if (asked !== last.asked || performance.now() - last.at > 30_000)
      last = { asked, reply: await api(path, options), at: performance.now() };
    return last.reply;
  };
}

/** Whether the server has refused for a reason that belongs beside what was asked for. */
export const isRefusal = (error) => [404, 409, 422].includes(error.status);

/** A column is [heading, cell(item), classes]. */
export function table(columns, items, keyOf, empty) {
  if (!items.length) return h("p.empty", empty);
  const cell = (tag, column, content) => h(`${tag}.${column[2] ?? ""}`, content);
  const head = columns.map((column) => cell("th", column, column[0] || h("span.unseen", "Actions")));
  const rows = items.map((item) =>
    h(
      "tr",
      { "data-key": keyOf(item) },
      columns.map((c) => cell("td", c, c[1](item))),
    ),
  );
  return h(".scroll", h("table", h("thead", h("tr", head)), h("tbody", rows)));
}

/** A card whose rows the server searches, filters and pages, so that fleets of any size fit. */
export function list({ title, path, columns, keyOf, empty, search, filters, actions = [], size = 25, ...more }) {
  const { note, name = path, load = api } = more;
  const body = h(".stack");
  let offset = 0;
  const restart = () => {
    offset = 0;
    page.refresh();
  };
  const box =
    search &&
    h("input", {
      type: "search",
      placeholder: search,
      "aria-label": search,
      maxlength: 100,
      oninput: restart,
    });
  const options = Object.keys(filters ?? {}).map((name) => h("option", name));
  const filter = filters && h("select", { "aria-label": "Show", onchange: restart }, options);
  if (box) remembered(`${name}-search`, box);
  if (filter) remembered(`${name}-show`, filter);
  const card = h(
    "section.card.stack",
    { "aria-label": title },
    h(".row.apart", h("h2", title), h(".row", box, filter, actions)),
    note && h("p.quiet", note),
    body,
  );

  const asked = () => ({ ...page.scope, ...filters?.[filter.value], q: box?.value });
  async function update() {
    const query = { ...asked(), offset, limit: size };
    const { items, total, next_offset, refusal } = await load(path, { query });
    if (refusal) return show(body, alertBox("warning", refusal));
    if (!items.length && offset) return restart();
    const turn = (label, to) =>
      h("button.repeats", { disabled: to == null, onclick: () => ((offset = to), page.refresh()) }, label);
    const range = `${number(query.offset + 1, 0)}–${number(query.offset + items.length, 0)} of ${number(total, 0)}`;
    const pager = h(
      ".row",
      turn("Previous", offset ? Math.max(0, offset - size) : null),
      turn("Next", next_offset),
    );
    show(
      body,
      table(columns, items, keyOf, box?.value ? "Nothing matches." : typeof empty === "function" ? empty() : empty),
      total > size && h(".row.apart", h("small", range), pager),
    );
  }
  return { card, update, asked };
}

export const link = (label, onclick, classes = "") =>
  h(`button.link.${classes}`, { type: "button", onclick: guarded(onclick) }, label);
export const change = (label, onclick, classes = "") => page.canChange && link(label, onclick, classes);
export const primary = (label, onclick) =>
  page.canChange && h("button.primary", { onclick: guarded(onclick) }, label);

const busy = new WeakSet();
export const guarded = (action) => async (event) => {
  const button = event?.type === "click" ? event.currentTarget : {};
  if (busy.has(button)) return;
  busy.add(button);
  try {
    await action();
  } catch (error) {
    toast(error.message);
  }
  busy.delete(button);
};

export function dialog(title, ...content) {
  const box = h(
    "dialog",
    { "aria-label": title, onclose: () => box.remove() },
    h(".stack", h("h2", title), content),
  );
  document.body.append(box);
  box.showModal();
  return box;
}

export const closeButton = (label = "Close") =>
  h("button", { type: "button", onclick: (event) => event.target.closest("dialog").close() }, label);

/** `submit` gets the fields' values. If it throws, the dialog stays open and says why. */
export function formDialog(title, fields, label, submit, { intro, danger } = {}) {
  const problem = h("p.toned.critical", { role: "alert" });
  const send = h(`button.${danger ? "danger" : "primary"}`, label);
  const labelled = (key) => {
    const label = form.elements[key.toLowerCase()]?.labels?.[0]?.firstChild.data;
    return label ? `“${label}”` : key;
  };
  async function onsubmit(event) {
    event.preventDefault();
    if (send.disabled) return;
    send.disabled = true;
    try {
      const typed = [...new FormData(form)].map(([name, text]) => [name, text.trim()]);
      const next = await submit(Object.fromEntries(typed));
      saves++;
      box.close();
      next?.();
      page.refresh();
    } catch (error) {
      problem.textContent = sentence(error.message.replace(/\w+_\w+/g, labelled));
    }
    send.disabled = false;
  }
  const form = h(
    "form.stack",
    { onsubmit },
    intro && h("p.quiet", intro),
    fields.length > 0 && h(".fields", fields),
    problem,
    h("footer.row", closeButton("Cancel"), send),
  );
  const box = dialog(title, form);
}

export function confirmDialog(title, intro, label, path, options = { method: "DELETE" }) {
  formDialog(title, [], label, async () => void (await api(path, options)), {
    intro,
    danger: true,
  });
}

export function field(label, name, { options, hint, wide, ...attributes } = {}) {
  const choices = Object.entries(options ?? {}).map(([value, text]) =>
    h("option", { value, selected: value === String(attributes.value) }, text),
  );
  const input = options
    ? h("select", { name }, choices)
    : h("input", { name, autocomplete: "off", ...attributes });
  return h(`label.field.${wide ? "wide" : ""}`, label, input, hint && h("small", hint));
}

/** For `readNumber`: a number field would drop the comma of "20,5". */
export const numberField = (label, name, attributes) =>
  field(label, name, { inputmode: "decimal", required: true, ...attributes });

export const nodeField = (value) => idField("Grid node", "node", "nodes", value);

/** A field for the id of one of the list at `path`, which suggests matches as one types. */
export function idField(text, name, path, value) {
  const suggestions = h("datalist", { id: path });
  const label = field(text, name, { value, list: path, required: true });
  const input = $("input", label);
  const suggest = guarded(async () => {
    const { items } = await api(path, { query: { ...page.scope, q: input.value, limit: 50 } });
    show(
      suggestions,
      items.map((item) => h("option", { value: item.id, label: item.name || null })),
    );
  });
  input.oninput = suggest;
  suggest().then(() => {
    if (!input.value && suggestions.options.length === 1) input.value = suggestions.options[0].value;
  });
  label.append(suggestions);
  return label;
}

export const secret = (label, value) =>
  field(label, label, { value, readonly: true, wide: true, onfocus: (event) => event.target.select() });

export function save(href, name) {
  h("a", { href, download: name }).click();
}

export async function download(path, query) {
  const reply = await call(path, { query: { ...page.scope, ...query } });
  const text = await reply.text();
  // Excel reads accents only behind a byte order mark, which the API's other readers do not expect.
  const mark = path.endsWith(".csv") && !path.startsWith("bids/") && /[^\0-\x7f]/.test(text) ? "\ufeff" : "";
  const url = URL.createObjectURL(new Blob([mark, text], { type: "application/octet-stream" }));
  save(url, /filename="(.*)"/.exec(reply.headers.get("Content-Disposition"))[1]);
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}

/** Every item of a paged list. */
export async function everything(path, query) {
  const items = [];
  for (let offset = 0; offset != null; ) {
    const found = await api(path, { query: { ...query, offset, limit: 1000 } });
    items.push(...found.items);
    offset = found.next_offset;
  }
  return items;
}
