// What a driver's link has opened, and what it remembers.

import { api } from "./common.js";

const KEPT_RECEIPTS = 3;

export const link = { me: null, car: null, refresh() {} };
export const pathOf = ({ id }) => `me/sessions/${encodeURIComponent(id)}`;
export const isOwn = () => link.me.kind === "driver";

// A connector's link is anybody's, so preferences and receipts stay on the phone that made them.
const kept = (name, otherwise) => JSON.parse(localStorage.getItem(`wattherd-${name}`)) ?? otherwise;
const keep = (name, value) => localStorage.setItem(`wattherd-${name}`, JSON.stringify(value));

export const preferences = () => (isOwn() ? (link.me.preferences ?? {}) : kept("preferences", {}));

export async function remember(changes) {
  const body = { ...preferences(), ...changes };
  if (!isOwn()) return keep("preferences", body);
  await api("me/preferences", { method: "PUT", body });
  link.me.preferences = body;
}

const claims = () => kept(`seen-${link.me.name}`, []);
export const isClaimed = ({ id }) => isOwn() || claims().some((each) => each.id === id);

/** Only an act makes a session this phone's: an open or reloaded page also sees the next car. */
export function claim({ id, key }) {
  if (!isClaimed({ id })) keep(`seen-${link.me.name}`, [{ id, key }, ...claims().slice(0, KEPT_RECEIPTS)]);
}

/** Changes the session of the car that is shown. */
export async function steer(part, body, method = "POST") {
  const { car } = link;
  await api(`${pathOf(car)}/${part}`, { method, body });
  claim(car);
}

const lastSeen = new Map();

/** This phone's sessions at this connector that are no longer among the `open` ones. */
export async function claimedAndEnded(open) {
  const others = claims().filter(({ id }) => !open.some((s) => s.id === id));
  for (const seen of others) {
    const known = lastSeen.get(seen.id);
    if (known === null || (known?.ended_at && known.receipt.amount != null)) continue;
    lastSeen.set(
      seen.id,
      await api(pathOf(seen), { query: { key: seen.key } }).catch((error) =>
        error.status === 404 ? null : known,
      ),
    );
  }
  return others.map(({ id }) => lastSeen.get(id)).filter(Boolean);
}
