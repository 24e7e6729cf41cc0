// New tokens and links, which are shown only once, and sheets of QR codes to print.

import { alertBox, api, count, h } from "./common.js";
import { closeButton, dialog, save, secret } from "./widgets.js";

const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;
const ONCE = "shown only now. Earlier ones keep working, until you revoke them under Access.";

const onlyHere = (address) =>
  LOOPBACK.test(new URL(address).hostname) &&
  alertBox("warning", "This link works only on the console’s own machine. Set console.public_url.");
const printButton = () => h("button.primary", { onclick: () => print() }, "Print");
const sticker = (qrCode, title, subtitle) =>
  h(
    "figure",
    h("img", { src: qrCode, alt: `The link for ${title} as a QR code` }),
    h("figcaption", h("b", title), subtitle && h("span", subtitle)),
  );
const connectorSticker = ({ qr_code, charger, connector }) =>
  sticker(qr_code, charger, `Connector ${connector} · Scan to choose how to charge`);

/** Makes a token, and returns what shows it. */
export async function issueToken(scope) {
  const { token, link: address, qr_code } = await api("tokens", { method: "POST", body: scope });
  const forDriver = scope.role === "driver";
  const keep = h("button", { onclick: () => save(qr_code, `${scope.name}-qr.svg`) }, "Save the code");
  const code = scope.charger ? connectorSticker({ qr_code, ...scope }) : sticker(qr_code, scope.name);
  return () =>
    dialog(
      `${forDriver ? "Link" : "Token"} for ${scope.name}`,
      h("p.quiet", `It is ${ONCE}`),
      forDriver && onlyHere(address),
      forDriver ? h(".sheet", code) : secret("Token", token),
      secret("Link", address),
      h("footer.row", closeButton(), forDriver && [keep, printButton()]),
    );
}

/** Makes a link for each connector of these chargers, and returns what shows them. */
export async function issueSheet(chargers) {
  const links = await api("connector-links", { method: "POST", body: { chargers } });
  return () =>
    dialog(
      count(links.length, "QR code"),
      h("p.quiet", `Print them, or print to a PDF: they are ${ONCE}`),
      onlyHere(links[0].link),
      h("footer.row", closeButton(), printButton()),
      h(".sheet", links.map(connectorSticker)),
    );
}
