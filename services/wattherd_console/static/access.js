// The view of tokens, sign-ins and the audit trail.

import { h, pill, placeOf, when } from "./common.js";
import { issueToken } from "./links.js";
import { change, confirmDialog, field, formDialog, list, primary } from "./widgets.js";

const opens = (t) =>
  t.charger
    ? `The car at ${placeOf(t)}`
    : t.driver
      ? `The sessions of ${t.driver}`
      : t.role === "operator"
        ? "Everything"
        : "Everything, to read";
const rolePill = ({ role }) => pill(role, role === "operator" ? "warning" : "");
const signOut = ({ id, name }) =>
  confirmDialog(`Sign ${name} out?`, "Their token can sign in again, until you revoke it.", "Sign out", `sign-ins/${id}`);

export const access = () => [
  list({
    title: "Tokens and links",
    path: "tokens",
    keyOf: (t) => t.id,
    empty: "There are none.",
    search: "Name",
    size: 10,
    actions: [primary("New token", tokenDialog)],
    columns: [
      ["Name", (t) => h("span.name", t.name)],
      ["Role", rolePill],
      ["Opens", opens, "words.optional"],
      ["Id", (t) => t.id, "words.optional"],
      ["Made", (t) => when(t.created_at), "num.optional"],
      [
        "",
        (t) =>
          h(
            ".row",
            change(
              "Revoke",
              () =>
                confirmDialog(
                  `Revoke the token of ${t.name}?`,
                  "It stops working at once.",
                  "Revoke",
                  `tokens/${t.id}`,
                ),
              "danger",
            ),
          ),
      ],
    ],
  }),
  list({
    title: "Signed in now",
    path: "sign-ins",
    keyOf: (s) => s.id,
    empty: "Nobody is signed in.",
    size: 10,
    columns: [
      ["Name", (s) => h("span.name", s.name)],
      ["Role", rolePill, "optional"],
      ["Since", (s) => when(s.began_at), "num"],
      ["Until", (s) => when(s.ends_at), "num.optional"],
      ["", (s) => h(".row", s.is_caller ? h("small", "This browser") : change("End", () => signOut(s), "danger"))],
    ],
  }),
  list({
    title: "Changes",
    path: "changes",
    keyOf: () => "",
    empty: "Nothing has been changed yet.",
    columns: [
      ["When", (c) => when(c.at), "tight"],
      ["Who", (c) => h("span.name", c.by)],
      ["What", (c) => c.text, "wraps"],
    ],
  }),
];

function tokenDialog() {
  const fields = [
    field("Whose", "name", { required: true, maxlength: 64 }),
    field("Role", "role", { options: { "read-only": "Read-only", operator: "Operator" } }),
  ];
  formDialog("New token", fields, "Make it", issueToken, {
    intro: "Give each person their own, so that changes bear their name.",
  });
}
