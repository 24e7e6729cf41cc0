"""Reads what a car says of itself over ISO 15118."""

from wattherd.domain.grid import Charger
from wattherd.domain.needs import Request
from wattherd.domain.time import DAY
from wattherd_gateway.csms.fields import Json, record, text, within

MAX_KILO = 5000
LONGEST_STAY_S = 60 * DAY
_PHASES = {"AC_single_phase": 1, "AC_two_phase": 2}


def read_needs(
    needs: Json, departure: float | None, delivered_kwh: float, charger: Charger, now: float
) -> Request:
    """A car states what it still wants; a request counts from plug-in."""
    ac, dc, v2x = (record(needs.get(f"{kind}ChargingParameters")) for kind in ("ac", "dc", "v2x"))
    transfer = text(needs.get("requestedEnergyTransfer"))
    battery_kwh = _kilo(dc.get("evEnergyCapacity")) or None
    soc = _fraction(dc.get("stateOfCharge"))
    wanted_kwh = _kilo(v2x.get("evTargetEnergyRequest", (ac or dc).get("energyAmount")))
    # Many cars send 0 for "not stated".
    if not wanted_kwh and not v2x:
        wanted_kwh = None
    if soc is not None and delivered_kwh >= 0.5:
        soc = max(0.0, soc - delivered_kwh / battery_kwh) if battery_kwh else None

    max_kw = _kilo(v2x.get("maxChargePower", dc.get("evMaxPower")))
    if max_kw and "maxChargePower_L2" in v2x:
        max_kw += sum(_kilo(v2x.get(f"maxChargePower_L{phase}")) or 0.0 for phase in (2, 3))
    if not max_kw and (amps := within(ac.get("evMaxCurrent"), 1, 1000)):
        phases = min(charger.phases, _PHASES.get(transfer, 3))
        max_kw = amps * charger.voltage_v * phases / 1000

    stated = {
        "energy_kwh": None if wanted_kwh is None else within(wanted_kwh + delivered_kwh, 0, 5000),
        "departure": departure if departure and 0 < departure - now < LONGEST_STAY_S else None,
        "max_kw": within(max_kw, 0.001, MAX_KILO),
        "min_a": within(ac.get("evMinCurrent"), 0, 32) or None,
        "battery_kwh": battery_kwh,
        "arrival_soc": soc,
        "target_soc": _fraction(v2x.get("targetSoC", dc.get("fullSoC"))) or None,
        "v2g": "BPT" in transfer or None,
    }
    return Request.model_validate({k: v for k, v in stated.items() if v is not None})


def _kilo(value: object) -> float | None:
    found = within(value, 0, MAX_KILO * 1000)
    return None if found is None else found / 1000


def _fraction(percent: object) -> float | None:
    found = within(percent, 0, 100)
    return None if found is None else found / 100
