// The operator page's building blocks: paged tables and dialogs.

import { $, api, call, h, number, show, toast } from "./common.js";

export const page = { scope: {}, canChange: false, overview: null, refresh() {}, go() {} };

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
export function list({ title, path, columns, keyOf, empty, search, filters, actions = [], size = 25 }) {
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
  const card = h(
    "section.card.stack",
    { "aria-label": title },
    h(".row.apart", h("h2", title), h(".row", box, filter, actions)),
    body,
  );

  async function update() {
    const query = { ...page.scope, ...filters?.[filter.value], q: box?.value, offset, limit: size };
    const { items, total, next_offset } = await api(path, { query });
    if (!items.length && offset) return restart();
    const turn = (label, to) =>
      h("button", { disabled: to == null, onclick: () => ((offset = to), page.refresh()) }, label);
    const range = `${number(query.offset + 1, 0)}–${number(query.offset + items.length, 0)} of ${number(total, 0)}`;
    const pager = h(
      ".row",
      turn("Previous", offset ? Math.max(0, offset - size) : null),
      turn("Next", next_offset),
    );
    show(
      body,
      table(columns, items, keyOf, box?.value ? "Nothing matches." : empty),
      total > size && h(".row.apart", h("small", range), pager),
    );
  }
  return { card, update };
}

export const link = (label, onclick, classes = "") =>
  h(`button.link.${classes}`, { type: "button", onclick: guarded(onclick) }, label);
export const change = (label, onclick, classes = "") => page.canChange && link(label, onclick, classes);
export const primary = (label, onclick) =>
  page.canChange && h("button.primary", { onclick: guarded(onclick) }, label);

export const guarded = (action) => async () => {
  try {
    await action();
  } catch (error) {
    toast(error.message);
  }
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
  async function onsubmit(event) {
    event.preventDefault();
    send.disabled = true;
    try {
      const next = await submit(Object.fromEntries(new FormData(event.target)));
      box.close();
      next?.();
      page.refresh();
    } catch (error) {
      problem.textContent = error.message;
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

export function confirmDialog(title, intro, label, path) {
  formDialog(title, [], label, async () => void (await api(path, { method: "DELETE" })), {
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

/** A field for a node's name, which suggests matches as one types. */
export function nodeField(value) {
  const suggestions = h("datalist", { id: "nodes" });
  const label = field("Grid node", "node", { value, list: "nodes", required: true });
  const input = $("input", label);
  const suggest = guarded(async () => {
    const { items } = await api("nodes", { query: { ...page.scope, q: input.value, limit: 50 } });
    show(
      suggestions,
      items.map((node) => h("option", { value: node.id })),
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
  const url = URL.createObjectURL(new Blob([await reply.blob()], { type: "application/octet-stream" }));
  save(url, /filename="(.*)"/.exec(reply.headers.get("Content-Disposition"))[1]);
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}
