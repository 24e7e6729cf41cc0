"""Turns a transaction's samples into telemetry, and watches whether the charger obeys."""

from wattherd.domain.overdraw import ignores_limit, overdraws
from wattherd.domain.transactions import Register, Transaction
from wattherd.messaging.message import message
from wattherd.messaging.payloads import Telemetry
from wattherd_gateway.charging import watts
from wattherd_gateway.connector import FLOWING_KW, SETTLE_S, WAKE_S, OcppConnector
from wattherd_gateway.csms import power, stamps
from wattherd_gateway.csms.fields import records, text
from wattherd_gateway.csms.registers import believe
from wattherd_gateway.csms.samples import SampledValue, read_sample
from wattherd_gateway.station import Station

FUSSY_CAR_A = 8.0
"""Some cars do not start below this, or draw almost no real power there."""
TRICKLE_KW = 0.5
MOST_REPEATS = 3
"""How often a limit with no effect is sent again. Each time writes to the charger's flash."""


class MeterValue(Telemetry):
    charger_time: str
    """The stamp as the charger wrote it."""
    power_estimated: bool


def read_samples(station: Station, meter_values: object, now: float) -> list[SampledValue]:
    """In time order. Chargers may split one instant's values over several entries."""
    by_stamp: dict[tuple[str, bool], list[dict[str, object]]] = {}
    for entry in records(meter_values):
        stamp = text(entry.get("timestamp"), 40)
        for value in records(entry.get("sampledValue")):
            begins = value.get("context") == "Transaction.Begin"
            by_stamp.setdefault((stamp, not begins), []).append(value)
    found: list[tuple[float, bool, SampledValue]] = []
    for (stamp, later), values in by_stamp.items():
        if sample := read_sample(values, station.quirks, one_phase=station.charger.phases == 1):
            sample.stamp = stamp
            stated = stamps.parse(stamp, station.quirks) if len(by_stamp) > 1 else None
            found.append((stated or 0.0, later, sample))
    if not found:
        return []
    found.sort(key=lambda item: item[:2])
    newest, _, last = found[-1]
    at = station.when(last.stamp, now)
    for stated, _, sample in found:
        before_s = newest - stated
        sample.at = at - before_s if at - before_s > now - stamps.OLDEST_S else at
    return [sample for _, _, sample in found]


def registers(
    station: Station, transaction: Transaction, sample: SampledValue, *, final: bool = False
) -> tuple[float | None, float | None]:
    """The import and export registers to pass on."""

    def one(register: Register, raw_kwh: float | None) -> float | None:
        if raw_kwh is None:
            return None
        first, before_kwh = register.raw_kwh is None, register.raw_kwh
        rating_kw = max(station.charger.max_kw, station.charger.max_discharge_kw)
        kwh, finding = believe(register, raw_kwh, sample.at, rating_kw, final=final)
        station.unsaved |= first
        if finding:
            station.flag(
                finding,
                f"session {transaction.session}: {raw_kwh:.3f} kWh after {before_kwh:.3f}",
                always=True,
                raw_kwh=raw_kwh,
                charger_time=sample.stamp,
            )
        return kwh

    import_kwh = one(transaction.imported, sample.import_kwh)
    return import_kwh, one(transaction.exported, sample.export_kwh)


def meter(station: Station, transaction: Transaction, sample: SampledValue, now: float) -> None:
    if sample.at < transaction.imported.at - 1:
        # A repeat, as in the summary that comes with a stop, unless it is the start's own reading.
        if sample.begins and transaction.start_kwh is None:
            sample.power_kw = None
            _publish(station, transaction, sample)
        return
    has_begun = transaction.imported.raw_kwh is not None and sample.at > transaction.started_at + 1
    if sample.begins and has_begun:
        return  # Some chargers repeat it beside each new reading, under that one's stamp.
    power.keep_nearest(transaction, sample)
    sample.import_kwh, sample.export_kwh = registers(station, transaction, sample)
    connector, estimated_kwh = station.connector(transaction.connector), None
    if connector.transaction is transaction:
        kwh = transaction.delivered_kwh
        if sample.import_kwh is not None and connector.check.add(sample.at, kwh, sample.power_kw):
            station.flag("energy_mismatch", "its register and its power disagree; check units")
        is_mean = power.complete(connector, station.charger, sample, live=sample.at == now)
        estimated_kwh = power.estimate_kwh(transaction, connector.last_sample, sample)
        connector.last_sample = sample
        if sample.at == now:
            connector.rebooted_at = None
        station.unsaved |= estimated_kwh is not None
        if sample.at == now and sample.power_kw is not None:
            connector.measure(sample.power_kw)
            watts.see(station, connector, transaction, sample)
            if not is_mean:
                _watch(station, connector, sample.power_kw, now)
    _publish(station, transaction, sample, estimated_kwh)


def _publish(
    station: Station,
    transaction: Transaction,
    sample: SampledValue,
    estimated_kwh: float | None = None,
) -> None:
    reading = MeterValue(
        session=transaction.session,
        connector=transaction.connector,
        at=sample.at,
        meter_kwh=sample.import_kwh,
        export_kwh=sample.export_kwh,
        power_kw=sample.power_kw,
        current_a=sample.current_a,
        soc=sample.soc,
        estimated_kwh=estimated_kwh,
        charger_time=sample.stamp,
        power_estimated=sample.power_estimated,
    )
    station.hub.publish(message("chargers", station.id, "telemetry", reading))


def _watch(station: Station, connector: OcppConnector, power_kw: float, now: float) -> None:
    guarded_kw = connector.settled_kw(now, min(station.hub.guard_s, SETTLE_S))
    if not overdraws(power_kw, guarded_kw):
        return
    settled_kw, schedule = max(guarded_kw, connector.settled_kw(now)), connector.schedule
    can_repeat = bool(schedule and schedule.holds_at(now)) and connector.repeats < MOST_REPEATS
    repeats = can_repeat and ignores_limit(power_kw, guarded_kw)
    if repeats or overdraws(power_kw, settled_kw):
        allowed_kw = connector.allowed_kw(now)
        detail = f"connector {connector.number} draws {power_kw:.1f} kW of {allowed_kw:.1f} allowed"
        station.flag("overdraws", detail)
        if connector.repeats if repeats else ignores_limit(power_kw, settled_kw):
            _distrust(station, connector, power_kw, now)
    if repeats:
        # Some firmware ignores the limit that ends a pause, and obeys the same one again.
        connector.repeats, connector.schedule_owed = connector.repeats + 1, True
        station.steer(connector)


def starves(station: Station, transaction: Transaction, power_kw: float | None, now: float) -> bool:
    """Whether the car has long taken next to nothing of a current that may be too low for it."""
    connector, charger = station.connector(transaction.connector), station.charger
    if power_kw is None or connector.transaction is not transaction:
        return False
    starving = 0 <= power_kw < TRICKLE_KW and charger.min_a and transaction.min_a < FUSSY_CAR_A
    # One that takes nothing at all and has not slept through a pause is full.
    if starving and (power_kw >= FLOWING_KW or connector.waking):
        phases = connector.schedule.phases if connector.schedule else charger.phases
        amps = connector.allowed_kw(now) * 1000 / (phases * charger.voltage_v)
        if 0 < amps < min(FUSSY_CAR_A, charger.max_a) - 0.05:
            if connector.starving_since is None:
                connector.starving_since = now
            elif now - connector.starving_since >= WAKE_S:
                detail = f"it takes {power_kw:.2f} kW at {amps:.1f} A, so it gets 8 A or nothing"
                station.flag("car_trickles", detail)
                return True
            return False
    connector.starving_since = None
    return False


def _distrust(station: Station, connector: OcppConnector, power_kw: float, now: float) -> None:
    """Stop relying on the profile that had no effect, and try what is left."""
    learned, schedule, default = station.record.learned, connector.schedule, connector.default
    if schedule and schedule.holds_at(now):
        if learned.rate_units or station.quirks.rate_unit or learned.rate_unit is None:
            return
        # It never said which unit it takes, and some accept the other one and ignore it.
        learned.rate_unit = "W" if learned.rate_unit == "A" else "A"
        learned.rate_units = ("A", "W")
        for each in station.connectors.values():
            each.default, each.schedule, each.schedule_known = None, None, False
    elif default and learned.default_profile != "ignored":
        only_early = default.kw > 0 and not ignores_limit(power_kw, default.kw)
        learned.default_profile = "flat" if only_early else "ignored"
    station.unsaved = True
    for each in station.connectors.values():
        station.steer(each)
