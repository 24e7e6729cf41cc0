"""A delivery day's bid: as it was sent, and beside what came of it."""

from datetime import date
from math import isnan

from fastapi import APIRouter, Response

from wattherd.domain.model import Figure, Instant, View
from wattherd.domain.positions import Bid, Point, kw_per_unit
from wattherd.domain.time import HOUR, Slots
from wattherd.files.bids import bid_csv
from wattherd_console.api.common import TheContext, ThePortfolio, download, not_found

router = APIRouter(prefix="/bids", tags=["money"])


class BidInterval(View):
    start: Instant
    end: Instant
    points: list[Point]
    """With volumes in kWh, from the lowest price to the highest."""
    price_per_mwh: Figure | None
    cleared_kwh: Figure | None
    """Null until it is known."""


@router.get("/{day}.csv", response_class=Response)
def export_bid(context: TheContext, portfolio: ThePortfolio, day: date) -> Response:
    """As `wattherd bid --out` writes it."""
    bid = get_bid(context, portfolio, day)
    return download(bid_csv(bid), f"bid-{day}-r{bid.revision}.csv", "text/csv")


@router.get("/{day}")
def get_bid(context: TheContext, portfolio: ThePortfolio, day: date) -> Bid:
    """The order for a delivery day."""
    if (bid := context.store.market.bid(portfolio.id, day)) is None:
        raise not_found("bid for", str(day))
    return bid


@router.get("/{day}/intervals")
def list_bid_intervals(
    context: TheContext, portfolio: ThePortfolio, day: date
) -> list[BidInterval]:
    """Each interval's order, with the day-ahead price and what was bought."""
    bid = get_bid(context, portfolio, day)
    if not bid.curves:
        return []
    start, end = bid.curves[0].start, bid.curves[-1].end
    position = context.store.market.position(portfolio, start, end)
    prices = context.store.prices.get(portfolio.id, start, end)
    intervals = []
    for curve in bid.curves:
        seconds = curve.end - curve.start
        slot, kwh = (
            Slots(curve.start, int(seconds), 1),
            kw_per_unit(bid.unit, seconds) * seconds / HOUR,
        )
        [price], [bought_kwh] = prices.mean_on(slot), position.mean_on(slot) * seconds / HOUR
        intervals.append(
            BidInterval(
                start=curve.start,
                end=curve.end,
                points=[
                    Point(price=p.price, volume=round(p.volume * kwh, 4)) for p in curve.points
                ],
                price_per_mwh=None if isnan(price) else price,
                cleared_kwh=None if isnan(bought_kwh) else bought_kwh,
            )
        )
    return intervals
