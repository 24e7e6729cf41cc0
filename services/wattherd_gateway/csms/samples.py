"""Reads `sampledValue` lists, of any OCPP version, into our units."""

from dataclasses import dataclass, field

from wattherd.domain.settings.ocpp import Quirks
from wattherd_gateway.csms.fields import Json, integer, number, record, within

IMPORTED = "energy.active.import.register"
EXPORTED = "energy.active.export.register"
INTERVAL = "energy.active.import.interval"
POWER_IN, POWER_OUT = "power.active.import", "power.active.export"
CURRENT_IN, CURRENT_OUT = "current.import", "current.export"

_ENERGY = {"": 1e-3, "wh": 1e-3, "kwh": 1.0}
# "Wh" is the schema's default unit, and some firmware fills it in for every measurand.
_POWER = {"": 1e-3, "w": 1e-3, "kw": 1.0, "wh": 1e-3}
_CURRENT = {"": 1.0, "a": 1.0, "amp": 1.0, "ma": 1e-3, "wh": 1.0}
_FACTORS = {
    **dict.fromkeys((IMPORTED, EXPORTED, INTERVAL), _ENERGY),
    **dict.fromkeys((POWER_IN, POWER_OUT), _POWER),
    **dict.fromkeys((CURRENT_IN, CURRENT_OUT), _CURRENT),
    "soc": {"": 0.01, "percent": 0.01, "%": 0.01, "wh": 0.01},
}
_PHASES = {"": 0, "l1": 1, "l1-n": 1, "l2": 2, "l2-n": 2, "l3": 3, "l3-n": 3}
# Where several places are metered, the lowest counts. Upstream is the building, not the car.
_PLACES = {"": 0, "outlet": 0, "cable": 1, "body": 2, "inlet": 3, "ev": 4}
_FIELDS = {
    IMPORTED: "import_kwh",
    EXPORTED: "export_kwh",
    INTERVAL: "interval_kwh",
    POWER_IN: "power_kw",
    CURRENT_IN: "current_a",
}
MAX_KWH = 1e11
MAX_KW = 1e4


@dataclass(slots=True)
class SampledValue:
    at: float = 0.0
    stamp: str = ""
    import_kwh: float | None = None
    export_kwh: float | None = None
    power_kw: float | None = None
    current_a: tuple[float, ...] | None = None
    soc: float | None = None
    begins: bool = False
    """It was taken as the transaction began."""
    interval_kwh: float | None = None
    """Since the sample before."""
    power_estimated: bool = False
    places: dict[str, int] = field(default_factory=dict)
    """By field, how far from the car it was metered."""


def register_kwh(watt_hours: object, quirks: Quirks) -> float | None:
    found = number(watt_hours)
    return None if found is None else within(found * quirks.energy_scale / 1000, 0, MAX_KWH)


def read_sample(
    values: list[Json], quirks: Quirks, *, one_phase: bool = False
) -> SampledValue | None:
    """None if no value is of use."""
    found: dict[str, tuple[int, dict[int, float]]] = {}
    begins = False
    for value in values:
        measurand = _word(value.get("measurand")) or IMPORTED
        phase = _PHASES.get(_word(value.get("phase")))
        place = _PLACES.get(_word(value.get("location")))
        if measurand not in _FACTORS or phase is None or place is None:
            continue
        if (amount := _amount(value, _FACTORS[measurand])) is None:
            continue
        if measurand not in found or place < found[measurand][0]:
            found[measurand] = place, {}
        if place == found[measurand][0]:
            # Of two counters, the higher is the meter's own; of two contexts, the later.
            other = found[measurand][1].get(phase, amount)
            is_register = measurand in (IMPORTED, EXPORTED)
            found[measurand][1][phase] = max(amount, other) if is_register else amount
            begins = value.get("context") == "Transaction.Begin"
    if not found:
        return None

    def total(measurand: str, scale: float, low: float, high: float) -> float | None:
        if measurand not in found:
            return None
        phases = found[measurand][1]
        amount = (phases[0] if 0 in phases else sum(phases.values())) * scale
        return round(amount, 7) if low <= amount <= high else None

    power_kw = total(POWER_IN, quirks.power_scale, -MAX_KW, MAX_KW)
    if export_kw := total(POWER_OUT, quirks.power_scale, -MAX_KW, MAX_KW):
        power_kw = _net(power_kw or 0.0, export_kw)
    inward, outward = (found[m][1] if m in found else {} for m in (CURRENT_IN, CURRENT_OUT))
    return SampledValue(
        import_kwh=total(IMPORTED, quirks.energy_scale, 0, MAX_KWH),
        export_kwh=total(EXPORTED, quirks.energy_scale, 0, MAX_KWH),
        power_kw=power_kw,
        current_a=_currents(inward, outward, one_phase=one_phase),
        soc=total("soc", 1, 0, 1),
        begins=begins,
        interval_kwh=total(INTERVAL, quirks.energy_scale, 0, MAX_KW),
        places={_FIELDS[m]: place for m, (place, _) in found.items() if m in _FIELDS},
    )


def _word(value: object) -> str:
    return value.lower() if isinstance(value, str) else ""


def _amount(value: Json, factors: dict[str, float]) -> float | None:
    stated = record(value.get("unitOfMeasure"))
    factor = factors.get(_word(value.get("unit") or stated.get("unit")))
    amount = number(value.get("value"))
    if factor is None or amount is None or value.get("format") == "SignedData":
        return None
    if "multiplier" in stated:
        power = integer(stated["multiplier"], -12, 12)
        return None if power is None else amount * factor * 10.0**power
    return amount * factor


def _net(inward: float, outward: float) -> float:
    """A meter with no sign may give the same figure for both ways."""
    return inward if inward == outward else inward - abs(outward)


def _currents(
    inward: dict[int, float], outward: dict[int, float], *, one_phase: bool
) -> tuple[float, ...] | None:
    """On several phases, a current that names none may be a sum or a mean, so it is left out."""
    if one_phase and not any((*inward, *outward)):
        phases = range(1 if inward or outward else 0)
    else:
        phases = range(1, max((*inward, *outward), default=0) + 1)
    amps = tuple(_net(inward.get(p, 0.0), outward.get(p, 0.0)) for p in phases)
    return amps if amps and all(abs(a) <= MAX_KW for a in amps) else None
