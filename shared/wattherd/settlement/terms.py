"""What prices a portfolio's day, in a form that is kept with the day."""

from collections.abc import Iterable
from datetime import date, timedelta
from typing import Self, TypeVar

from pydantic import BaseModel, ConfigDict

from wattherd.domain.grid import Area, Node
from wattherd.domain.settings.billing import DriverTerms
from wattherd.domain.settings.market import Portfolio, table_on
from wattherd.domain.tariffs import Tariff
from wattherd.settlement.billing.months import shifted

_Table = TypeVar("_Table", Tariff, DriverTerms)
_ALWAYS = date(1970, 1, 1)
# A feed may hold a key, and the rest prices no day.
_LEFT_OUT = {"feeds": True, "rules": True, "bidding": True, "imbalance": {"file"}}
_OF_A_NODE = {
    *("id", "parent", "soft_limit_kw", "soft_penalty_per_mwh"),
    *("base_load_kw", "base_load_a", "solar_kw"),
}


class AreaTerms(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    nodes: tuple[Node, ...]
    voltage_v: float


class PriceSource(BaseModel):
    """What decides which prices a feed gives for a past day."""

    model_config = ConfigDict(frozen=True, defer_build=True, from_attributes=True)

    price_zone: str | None
    exchange_rates: dict[str, float]


class Terms(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    portfolio: Portfolio
    """Its dated tables also say what held on earlier days, whatever the config says of them."""
    timezone: str
    """The fleet's, which tariffs' hours and daily profiles go by."""
    areas: dict[str, AreaTerms]
    price_source: PriceSource

    @classmethod
    def of(cls, portfolio: Portfolio, timezone: str, areas: Iterable[Area]) -> Self:
        kept = {
            area.id: AreaTerms(
                nodes=tuple(Node(**n.model_dump(include=_OF_A_NODE)) for n in area.nodes.values()),
                voltage_v=area.voltage_v,
            )
            for area in areas
        }
        priced = Portfolio.model_validate(portfolio.model_dump(exclude=_LEFT_OUT))  # type: ignore[arg-type]
        source = PriceSource.model_validate(portfolio.feeds)
        return cls(portfolio=priced, timezone=timezone, areas=kept, price_source=source)

    def as_json(self) -> str:
        """Defaults are written out, since a later release may have others."""
        unused = {"__all__": {"nodes": {"__all__": Node.model_fields.keys() - _OF_A_NODE}}}
        return self.model_dump_json(exclude={"portfolio": _LEFT_OUT, "areas": unused})  # type: ignore[arg-type]

    def trees(self) -> list[Area]:
        """The areas, without their chargers."""
        return [
            Area({node.id: node for node in area.nodes}, {}, self.timezone, area.voltage_v)
            for area in self.areas.values()
        ]

    def followed_by(self, new: Self, since: date) -> Self:
        """`new` from that day on. Drivers' terms change only on a month's first day."""
        month = since if since.day == 1 else shifted(since, 1)
        old, now = self.portfolio, new.portfolio
        tables = {
            "tariffs": _spliced(old.tariffs, now.tariffs, since),
            "driver_terms": _spliced(old.driver_terms, now.driver_terms, month),
        }
        return new.model_copy(update={"portfolio": now.model_copy(update=tables)})

    def is_dated_for(self, day: date, before: Self) -> bool:
        """Whether it differs from `before` by a table, or a critical peak, dated for that day."""
        tariff, old = self._tariff(day), before._tariff(day)
        drivers = self.portfolio.driver_terms_on(day)
        announced = tariff.events != old.events and tariff == old.model_copy(
            update={"events": tariff.events}
        )
        return (
            announced
            or (self.portfolio.tariff_on(day).since == day and tariff != old)
            or (drivers.since == day and _undated(drivers) != before._drivers(day))
        )

    def differences(self, other: Self, day: date) -> list[str]:
        """The config's keys by which the two would price that day differently."""
        ours, theirs = self._by_key(day), other._by_key(day)
        return [key for key in ours if ours[key] != theirs[key]]

    def _by_key(self, day: date) -> dict[str, object]:
        return {
            "tariffs": self._tariff(day),
            "peak_per_kw_month": self.portfolio.peak_tariff(day).peak_per_kw_month,
            "driver_terms": self._drivers(day),
            "timezone": self.timezone,
            **dict(self.price_source),
            **{key: getattr(self.portfolio, key) for key in ("market", "imbalance", "charges")},
        }

    def _tariff(self, day: date) -> Tariff:
        tariff, slots = (
            _undated(self.portfolio.tariff_on(day)),
            self.portfolio.settlement_slots(day),
        )
        events = tuple(e for e in tariff.events if e.start < slots.end and e.end > slots.start)
        return tariff.model_copy(update={"events": events})

    def _drivers(self, day: date) -> DriverTerms:
        return _undated(self.portfolio.driver_terms_on(day))


def _undated(table: _Table) -> _Table:
    return table.model_copy(update={"since": _ALWAYS})


def _spliced(old: tuple[_Table, ...], new: tuple[_Table, ...], since: date) -> tuple[_Table, ...]:
    tables = [table for table in old if table.since < since] or [_undated(old[0])]
    first = table_on(since, new)
    if _undated(first) != _undated(table_on(since - timedelta(days=1), old)):
        tables.append(first.model_copy(update={"since": since}))
    tables += [table for table in new[1:] if table.since > since]
    return tuple(tables)
