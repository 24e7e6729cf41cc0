"""Where each area and charger was at any instant. A session goes by what held at its plug-in."""

from collections.abc import Mapping, Sequence
from typing import Self, TypeVar

from pydantic import BaseModel, ConfigDict

from wattherd.domain.fleet import Fleet
from wattherd.domain.needs import NeedDefaults
from wattherd.domain.products import Products
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY
from wattherd.settlement.metering import rating_kw

KEEP_S = 120 * DAY
"""Longer than a day can be restated."""


class _Spell(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    until: float | None = None
    """None while it lasts."""


class Membership(_Spell):
    portfolio: str


class Place(_Spell):
    area: str
    node: str
    connectors: int
    rated_kw: float


class NeedRules(_Spell):
    """They turn a driver's request into the deadline that a quote is judged by."""

    products: Products
    needs: NeedDefaults


_S = TypeVar("_S", bound=_Spell)


class Layout(BaseModel):
    """Each list of spells is in order of time."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    areas: dict[str, tuple[Membership, ...]] = {}
    chargers: dict[str, tuple[Place, ...]] = {}
    rules: tuple[NeedRules, ...] = ()
    portfolios: tuple[str, ...] = ()
    archive: str = ""
    """The folder that the ledger writes to."""

    @classmethod
    def of(cls, settings: Settings, fleet: Fleet) -> Self:
        areas = {
            id: (Membership(portfolio=settings.portfolio_of(area).id),)
            for id, area in fleet.areas.items()
        }
        chargers = {
            id: (Place(area=area.id, node=c.node, connectors=c.connectors, rated_kw=rating_kw(c)),)
            for area in fleet.areas.values()
            for id, c in area.chargers.items()
        }
        rules = (NeedRules(products=settings.products, needs=settings.needs),)
        portfolios, archive = tuple(p.id for p in settings.portfolios), settings.archive_folder
        return cls(
            areas=areas, chargers=chargers, rules=rules, portfolios=portfolios, archive=str(archive)
        )

    def followed_by(self, new: Self, now: float) -> Self:
        """`new` from this instant on."""
        rules = _followed(self.rules, new.rules, now)
        rest = {"rules": rules, "portfolios": new.portfolios, "archive": new.archive}
        return self.changed(self, new, now).model_copy(update=rest)

    def changed(self, before: Self, after: Self, now: float) -> Self:
        """Only the areas and chargers that differ between those two are moved."""
        areas = _changed(self.areas, before.areas, after.areas, now)
        chargers = _changed(self.chargers, before.chargers, after.chargers, now)
        return self.model_copy(update={"areas": areas, "chargers": chargers})

    @property
    def current_areas(self) -> dict[str, str]:
        """Each one's portfolio."""
        return {id: s[-1].portfolio for id, s in self.areas.items() if s[-1].until is None}

    @property
    def current_chargers(self) -> dict[str, Place]:
        return {id: s[-1] for id, s in self.chargers.items() if s[-1].until is None}

    def areas_ever_in(self, portfolio: str) -> list[str]:
        return [id for id, s in self.areas.items() if any(m.portfolio == portfolio for m in s)]

    def portfolio_at(self, area: str, instant: float) -> str | None:
        found = _at(self.areas.get(area, ()), instant)
        return found.portfolio if found else None

    def place_at(self, charger: str, area: str, instant: float) -> Place | None:
        return _at([p for p in self.chargers.get(charger, ()) if p.area == area], instant)

    def rules_at(self, instant: float) -> NeedRules | None:
        return _at(self.rules, instant)


def _at(spells: Sequence[_S], instant: float) -> _S | None:
    """The first also holds before its time, and the last after it."""
    lasting = (spell for spell in spells if spell.until is None or instant < spell.until)
    return next(lasting, spells[-1] if spells else None)


def _followed(old: tuple[_S, ...], new: tuple[_S, ...], now: float) -> tuple[_S, ...]:
    kept = tuple(spell for spell in old if spell.until is None or spell.until > now - KEEP_S)
    if new and kept[-1:] == new:
        return kept
    ended = (s.model_copy(update={"until": now}) if s.until is None else s for s in kept)
    return (*ended, *new)


def _changed(
    old: Mapping[str, tuple[_S, ...]],
    before: Mapping[str, tuple[_S, ...]],
    after: Mapping[str, tuple[_S, ...]],
    now: float,
) -> dict[str, tuple[_S, ...]]:
    moved = {
        id: _followed(old.get(id, ()), after.get(id, ()), now)
        for id in {**before, **after}
        if before.get(id) != after.get(id)
    }
    return {id: spells for id, spells in {**old, **moved}.items() if spells}
