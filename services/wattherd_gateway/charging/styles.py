"""Chooses the unit, the stack level and the phases in which a charger gets its profiles."""

from collections.abc import Iterator

from wattherd.domain.settings.ocpp import RateUnit
from wattherd.messaging.payloads import Command
from wattherd_gateway.charging import watts
from wattherd_gateway.charging.limits import Scale
from wattherd_gateway.charging.profiles import Style
from wattherd_gateway.csms.dialect import Dialect


def _best_level(dialect: Dialect) -> int:
    """Some firmware states how many levels it has, takes one more, and loses that at a reboot."""
    learned = dialect.station.record.learned
    top = learned.max_stack_level
    needs_the_top = learned.keeps_leftovers or (top == 1 and dialect.is_bidirectional)
    return top if needs_the_top else max(0, top - 1)


def candidates(dialect: Dialect, command: Command, spread: int | None) -> Iterator[Style]:
    """The usual style, then those worth a try if it is refused.

    `spread` is the number of phases that the car is known to use, or None for a default profile.
    """
    station = dialect.station
    quirks, learned, charger = station.quirks, station.record.learned, station.charger
    # Amperes bound each phase whatever the car does; a DC charger has no phases.
    best: RateUnit = "A" if charger.min_a else "W"
    usable = best if best in learned.rate_units else next(iter(learned.rate_units), best)
    units = [station.rate_unit or usable]
    if not (station.rate_unit or len(learned.rate_units) == 1):
        units.append("W" if units[0] == "A" else "A")
    levels = [0] if learned.level_0_only else sorted({_best_level(dialect), 0}, reverse=True)
    offered = charger.phases if spread is None else command.phases
    for unit in units:
        phases = min(offered, spread or 1) if watts.may_pile_up(station, unit) else offered
        scale = Scale(unit, phases, command.voltage_v, charger.min_a, quirks.whole_amps)
        # To many chargers a change of `numberPhases` is an order to switch. Only watts need it.
        stated = offered if unit == "W" else charger.phases
        for level in levels if quirks.stack_level is None else [quirks.stack_level]:
            yield Style(scale, level, stated if quirks.number_phases and charger.min_a else None)


def worked(dialect: Dialect, style: Style) -> None:
    quirks, learned = dialect.station.quirks, dialect.station.record.learned
    if not quirks.rate_unit:
        learned.rate_unit = style.scale.unit
    if quirks.stack_level is None:
        learned.level_0_only = style.stack_level < _best_level(dialect)
