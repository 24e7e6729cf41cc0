// The form in which an operator states what a session needs.

import { api, fromWallClock, number, placeOf, readNumber, session, toast, wallClock, when } from "./common.js";
import { field, formDialog, numberField } from "./widgets.js";

export function needDialog(s) {
  const { need, energy_kwh: hasKwh } = s;
  const fields = [
    numberField("Energy, kWh", "energy_kwh", {
      value: need?.energy_is_stated ? +need.energy_kwh.toFixed(2) : null,
      hint: `From plug-in. It has ${number(hasKwh)} kWh`,
    }),
    field("Departure", "departure", {
      type: "datetime-local",
      required: true,
      value: need && wallClock(need.deadline),
      hint: `In ${session.timezone}`,
    }),
  ];
  async function submit(form) {
    const energy_kwh = readNumber(form.energy_kwh, "The energy", { required: true });
    const body = { energy_kwh, departure: fromWallClock(form.departure) };
    await api(`sessions/${encodeURIComponent(s.id)}/need`, { method: "POST", body });
    return () => toast(`${placeOf(s)} now asks for ${number(energy_kwh)} kWh by ${when(body.departure)}.`);
  }
  const stays = s.request?.stopped ? " The session stays stopped until you choose “Follow the plan”." : "";
  formDialog(`State the need at ${placeOf(s)}`, fields, "Save", submit, {
    intro: `This replaces what the driver or the car has said. A quoted price stands.${stays}`,
  });
}
