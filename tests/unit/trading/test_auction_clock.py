"""The coupled auction keeps Central European time, wherever the fleet is."""

from datetime import date

import pytest

from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import local_instant, to_iso

DAY = date(2026, 7, 1)


@pytest.mark.parametrize("zone", ["Europe/Lisbon", "Europe/Helsinki", "Europe/Oslo"])
@pytest.mark.parametrize("tables", [{}, {"rules": [{"max_points": 200}]}])
def test_the_gate_and_the_day_are_the_auctions_and_settled_days_are_local(zone, tables):
    portfolio = Portfolio(timezone=zone, **tables)
    assert to_iso(portfolio.gate_closure(DAY)) == "2026-06-30T10:00:00Z"
    assert to_iso(portfolio.delivery_slots(DAY).start) == "2026-06-30T22:00:00Z"
    assert portfolio.settlement_slots(DAY).start == local_instant(DAY, zone)


@pytest.mark.parametrize(
    ("table", "gate"),
    [
        ({"timezone": "Europe/Lisbon", "rules": [{"gate_closure": "12:00"}]}, "11:00"),
        ({"timezone": "America/New_York"}, "16:00"),
        ({"timezone": "Europe/London", "auction_timezone": "Europe/Brussels"}, "10:00"),
    ],
)
def test_a_stated_gate_and_another_market_keep_their_own_clock(table, gate):
    assert to_iso(Portfolio(**table).gate_closure(DAY)) == f"2026-06-30T{gate}:00Z"


def test_a_table_of_rules_changes_the_floor_only_if_it_states_one():
    def floors(**rules):
        portfolio = Portfolio(rules=[rules])
        return [portfolio.rules_on(day).min_price for day in (date(2026, 5, 28), DAY)]

    assert floors(max_points=200) == [-500, -600]
    assert floors(min_price=-500) == [-500, -500]
