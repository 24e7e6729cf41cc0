import numpy as np
import pytest

from tests.support.market import (
    BID_TIME,
    DELIVERY,
    MIDNIGHT,
    cars,
    configured,
    fleet_forecast,
    price_forecast,
)
from wattherd.app.area.snapshot import AreaSnapshot
from wattherd.app.bid.decide import decide_bid
from wattherd.app.bid.shares import share_position
from wattherd.domain.grid import build_areas
from wattherd.domain.series import Series
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, Slots
from wattherd.planning import Cars
from wattherd.settlement.costs import market_costs
from wattherd.trading.orders import clear

SLOTS = Slots(MIDNIGHT, 900, 96)


def follow(fleet, shares_kw, price):
    """What the sites draw when each plans its one car alone, against its own share."""
    stays = Cars.of(fleet.arrival, fleet.departure, fleet.energy_kwh, fleet.max_kw)
    there = (stays.start[:, None] <= SLOTS.starts) & (SLOTS.starts < stays.end[:, None])
    headroom_kwh = there * stays.max_kw[:, None] * SLOTS.hours
    held_kwh = np.clip(shares_kw * SLOTS.hours, 0, headroom_kwh)
    # Energy within the share costs what it would earn unused; beyond it, the short price.
    order = np.argsort(np.r_[0.8 * price, 1.2 * price], kind="stable")
    offers = np.c_[held_kwh, headroom_kwh - held_kwh][:, order]
    taken = np.clip(stays.energy_kwh[:, None] - (offers.cumsum(axis=1) - offers), 0, offers)
    return taken[:, np.argsort(order)].reshape(len(fleet), 2, -1).sum(axis=1)


@pytest.mark.slow
def test_five_thousand_single_charger_sites_in_two_zones_pool_their_bids_and_net_their_imbalance():
    zones = {
        "north": 50 + 6 * np.cos(np.arange(24) / 2.0),
        "south": 50 - 6 * np.cos(np.arange(24) / 2.0),
    }
    sites = [(f"site-{n}", ("north", "south")[n % 2]) for n in range(5000)]
    settings = Settings.model_validate(
        {
            "portfolios": [
                {"id": id, "timezone": "UTC", "bidding": {"scenarios": 4}} for id in zones
            ],
            "nodes": [{"id": id, "portfolio": zone, "limit_kw": 17} for id, zone in sites],
            "chargers": [{"id": id, "node": id} for id, _ in sites],
        }
    )
    areas = build_areas(settings.nodes, settings.chargers).values()
    rng = np.random.default_rng(0)

    def one_car_a_site():
        arrive = rng.integers(0, 14, 2500)
        return cars(arrive, arrive + rng.integers(5, 11, 2500), rng.uniform(1, 25, 2500))

    bids = {}
    for portfolio in settings.portfolios:
        ours = [area for area in areas if settings.portfolio_of(area) is portfolio]
        price = np.repeat(zones[portfolio.id], 4)
        futures = one_car_a_site(), one_car_a_site()
        foreseen = [
            AreaSnapshot(
                area, fleet_forecast(*(future.take(slice(n, n + 1)) for future in futures))
            )
            for n, area in enumerate(ours)
        ]
        prices = price_forecast(zones[portfolio.id])
        bid = decide_bid(settings, portfolio, DELIVERY, BID_TIME, prices, foreseen).bid
        position_kw = clear(bid, Series.on(SLOTS, price))
        bids[portfolio.id] = position_kw.value
        assert position_kw.value.sum() == pytest.approx(2500 * 13, rel=0.03)

        # Every site's own car turns out quite unlike its forecast.
        real = one_car_a_site()
        known = [
            AreaSnapshot(area, connected=real.take(slice(n, n + 1))) for n, area in enumerate(ours)
        ]
        shares_kw = share_position(settings, portfolio, MIDNIGHT, SLOTS, price, known, position_kw)
        assert shares_kw.sum(axis=0) == pytest.approx(position_kw.mean_on(SLOTS), abs=1e-6)

        def penalty(drawn_kwh, portfolio=portfolio, price=price, position_kw=position_kw):
            costs = market_costs(portfolio, SLOTS, price, position_kw, drawn_kwh.sum(axis=0))
            return costs.lines["penalty"].sum() / costs.cost.sum()

        even_kw = np.tile(position_kw.mean_on(SLOTS) / 2500, (2500, 1))
        assert penalty(follow(real, shares_kw, price)) < 0.01
        assert penalty(follow(real, shares_kw, price)) < penalty(follow(real, even_kw, price)) / 3
    assert np.corrcoef(bids["north"], bids["south"])[0, 1] < 0


def test_an_area_is_given_only_what_its_limit_lets_it_draw():
    settings = configured(nodes=[{"id": "tight", "limit_kw": 2}, {"id": "free"}])
    areas = build_areas(settings.nodes, ()).values()
    known = [AreaSnapshot(area, connected=cars(0, 4, 7)) for area in areas]
    position_kw = Series.on(Slots(MIDNIGHT, HOUR, 4), [1, 9, 2, 2])
    shares_kw = share_position(
        settings, settings.portfolios[0], MIDNIGHT, SLOTS, np.full(96, 50.0), known, position_kw
    )
    assert shares_kw[:, :16:4] == pytest.approx(np.array([[1, 2, 2, 2], [0, 7, 0, 0]]))
    assert np.isnan(shares_kw[:, 16:]).all()
