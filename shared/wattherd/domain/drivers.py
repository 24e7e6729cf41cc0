"""Drivers' accounts, the tags and bays that they hold, and whose a session is."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import date, datetime, time, timedelta
from itertools import combinations
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from wattherd.domain.errors import InputError, NotFoundError
from wattherd.domain.ids import several, trimmed
from wattherd.domain.model import Identifier, Strict
from wattherd.domain.tags import MAX_TAG_LENGTH
from wattherd.domain.time import local_instant, to_datetime

ERASED = "erased-"
"""Begins the id of an erased account, which also stands in its sessions in place of a tag."""
IsTheirs = Callable[[str, str, float], bool]
"""For an erasure: whether a session, with this tag and at this instant, tells of the person."""
MAX_ACCOUNTS = 50_000
MAX_HOLDINGS = 200
# A line break, a no-break space, and the joiners that Persian and Indic names are written with.
_ORDINARY = dict.fromkeys(map(ord, "\n\u00a0\u200c\u200d"))


def _printable(text: str) -> str:
    if not text.translate(_ORDINARY).isprintable():
        raise ValueError("has a control character")
    return text


Text = Annotated[str, Field(max_length=300), AfterValidator(_printable)]


def _day_or_instant(given: Any) -> Any:
    """Left to pydantic, an instant at midnight would pass for a whole day."""
    if isinstance(given, str):
        try:
            given = datetime.fromisoformat(given)
        except ValueError:
            raise ValueError("write a day as 2026-03-31, or 2026-03-31T15:00+02:00") from None
    if not isinstance(given, date):
        raise ValueError("write a day or a time as text, such as 2026-03-31")
    if not isinstance(given, datetime):
        return given
    if given.tzinfo is None:
        if given.time() != time():
            raise ValueError("the time has no zone; end it with Z or an offset")
        return given.date()
    if not 1970 <= given.year < 2200:
        raise ValueError("the time must be in the years 1970 to 2199")
    # With a fixed offset, the two halves of an hour that the clocks repeat compare rightly.
    return datetime.fromisoformat(given.isoformat())


Edge = Annotated[datetime | date, BeforeValidator(_day_or_instant)]
"""One end of a period: a whole day, or an instant."""


def edge_at(instant: float, timezone: str) -> datetime:
    return to_datetime(math.floor(instant), timezone)


def starts_at(since: Edge | None, timezone: str) -> float:
    if isinstance(since, datetime):
        return since.timestamp()
    return local_instant(since, timezone) if since and since.year > 1 else -math.inf


def ends_at(until: Edge | None, timezone: str) -> float:
    if isinstance(until, datetime):
        return until.timestamp()
    if until is None or until == date.max:
        return math.inf
    return local_instant(until + timedelta(days=1), timezone)


class Validity(Strict):
    """Each end is a whole day in the fleet's time zone, which is included, or an instant.

    At the instant `until` it is over, so the next may start at the same one. An absent end is open.
    """

    since: Edge | None = None
    until: Edge | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        # Between a day and an instant the zone decides, so only what is wrong in all is refused.
        mixed = isinstance(self.since, datetime) != isinstance(self.until, datetime)
        east, west = ("Etc/GMT-14", "Etc/GMT+12") if mixed else ("UTC", "UTC")
        if ends_at(self.until, west) <= starts_at(self.since, east):
            raise ValueError(f"it ends on {self.until}, before it starts on {self.since}")
        return self


class Holding(Validity):
    id: str

    @model_validator(mode="before")
    @classmethod
    def _from_id(cls, given: Any) -> Any:
        return {"id": given} if isinstance(given, str) else given

    @property
    def label(self) -> str:
        return self.id

    def up_to(self, end: Edge, timezone: str) -> list[Self]:
        """Its part before `end`, if it has one."""
        if ends_at(self.until, timezone) <= ends_at(end, timezone):
            return [self]
        begun = starts_at(self.since, timezone) < ends_at(end, timezone)
        return [self.overridden(until=end)] if begun else []

    def onward(self, start: Edge, timezone: str) -> list[Self]:
        """Its part from `start` on, if it has one."""
        if starts_at(self.since, timezone) >= starts_at(start, timezone):
            return [self]
        lasts = ends_at(self.until, timezone) > starts_at(start, timezone)
        return [self.overridden(since=start)] if lasts else []


H = TypeVar("H", bound=Holding)


class HeldTag(Holding):
    """OCPP compares tags without regard to case, so they are kept in upper case."""

    id: Annotated[
        str,
        Field(min_length=1, max_length=MAX_TAG_LENGTH, pattern=r"^[^\x00-\x1f\x7f]+$"),
        AfterValidator(str.upper),
    ]


class Bay(Holding):
    """A charger, or one of its connectors."""

    id: Identifier
    connector: Annotated[int, Field(ge=1)] | None = None

    @property
    def label(self) -> str:
        return self.id if self.connector is None else f"{self.id}#{self.connector}"


class Account(Validity):
    """A tag or a bay counts only within both its own period and the account's."""

    id: Identifier
    name: Text = ""
    email: Text = ""
    address: Text = ""
    tags: Annotated[tuple[HeldTag, ...], Field(max_length=MAX_HOLDINGS)] = ()
    bays: Annotated[tuple[Bay, ...], Field(max_length=MAX_HOLDINGS)] = ()

    @property
    def erased(self) -> bool:
        return self.id.startswith(ERASED)

    def ended(
        self, end: Edge, tags: Collection[str], bays: Collection[str], timezone: str
    ) -> "Account":
        """With `end` as the end of these tags and bays, or if none is named, of the account."""

        def cut(held: Sequence[H], labels: set[str]) -> list[H]:
            if missing := sorted(labels - {each.label for each in held}):
                raise InputError(f"account {self.id!r} does not have {missing[0]!r}")
            parts = (h.up_to(end, timezone) if h.label in labels else [h] for h in held)
            return [part for each in parts for part in each]

        upper = {tag.upper() for tag in tags}
        changes = {"tags": cut(self.tags, upper), "bays": cut(self.bays, set(bays))}
        return Account.model_validate(dict(self) | (changes if tags or bays else {"until": end}))


class Match(NamedTuple):
    account: str
    by: Literal["assignment", "tag", "bay"]


class _Tenure(NamedTuple):
    account: str
    start: float
    end: float
    connector: int | None

    def overlaps(self, other: "_Tenure") -> bool:
        apart = len({self.connector, other.connector} - {None}) == 2
        return max(self.start, other.start) < min(self.end, other.end) and not apart


class Roster:
    """All accounts. No tag or bay may have two owners at once."""

    def __init__(
        self,
        accounts: Iterable[Account],
        timezone: str,
        assigned: Mapping[str, str] | None = None,
    ) -> None:
        self.accounts = {account.id: account for account in accounts}
        self.assigned = dict(assigned or {})
        """Account by session, where the operator has said whose a session is."""
        self._timezone = timezone
        self._tags: defaultdict[str, list[_Tenure]] = defaultdict(list)
        self._bays: defaultdict[str, list[_Tenure]] = defaultdict(list)
        for account in self.accounts.values():
            for tag in account.tags:
                self._tags[tag.id].append(self._tenure(account, tag))
            for bay in account.bays:
                self._bays[bay.id].append(self._tenure(account, bay))

    def require(self, id: str) -> Account:
        if (account := self.accounts.get(id)) is None or account.erased:
            raise NotFoundError(f"account {id[:200]!r}", "drivers")
        return account

    def check(self, accounts: Sequence[Account]) -> None:
        """Raises `InputError` unless these can be added, or replace those with their ids."""
        if any(account.erased for account in accounts):
            raise InputError(f"ids that begin with {ERASED!r} are kept for erased accounts")
        merged = Roster([*self.accounts.values(), *accounts], self._timezone)
        if len(merged.accounts) > MAX_ACCOUNTS:
            raise InputError(f"there can be at most {MAX_ACCOUNTS:,} accounts")
        merged._refuse_two_owners()

    def as_meant(self, account: Account, connectors: Mapping[str, int], now: float) -> Account:
        """With its ids trimmed and its lists of tags split. `connectors` is by charger.

        Raises `InputError` for what could never count. What it already holds is left as it is.
        """
        id = trimmed(account.id, self.accounts)
        before = self.accounts.get(id)
        had_tags = {tag.id for tag in before.tags} if before else set()
        had_bays = {bay.label for bay in before.bays} if before else set()
        tags = [
            tag.overridden(id=part)
            for tag in account.tags
            for part in ([tag.id] if tag.id in had_tags else several(tag.id) or [""])
        ]
        bays = [
            bay if bay.label in had_bays else bay.overridden(id=trimmed(bay.id, connectors))
            for bay in account.bays
        ]
        new: list[Holding] = [tag for tag in tags if tag.id not in had_tags]
        for bay in (bay for bay in bays if bay.label not in had_bays):
            new.append(bay)
            lasts = ends_at(bay.until, self._timezone) > now
            if lasts and (bay.connector or 0) > connectors.get(bay.id, math.inf):
                raise InputError(f"charger {bay.id!r} has no connector {bay.connector}")
        has_ended = before and ends_at(account.until, self._timezone) <= now
        if has_ended and (idle := [h for h in new if ends_at(h.until, self._timezone) > now]):
            raise InputError(
                f"account {id!r} has ended, so {idle[0].label!r} would not count; "
                "first give the account a later end, or none"
            )
        return account.overridden(id=id, tags=[*dict.fromkeys(tags)], bays=[*dict.fromkeys(bays)])

    def keeping_the_past(self, accounts: Sequence[Account], now: float) -> list[Account]:
        """What to save in place of these, so that only a stated date moves an earlier session.

        A tag or bay that is left out ends now, or when its next owner is said to start. One with
        no start, which somebody else has had, starts now.
        """
        edge, stated = edge_at(now, self._timezone), Roster(accounts, self._timezone)
        kept = [self._with_left_out(account, stated, edge) for account in accounts]
        merged = Roster((self.accounts | {a.id: a for a in kept}).values(), self._timezone)
        return [self._after_earlier_owners(account, merged, edge) for account in kept]

    def _with_left_out(self, account: Account, stated: "Roster", now: datetime) -> Account:
        before = self.accounts.get(account.id, account)

        def completed(old: Sequence[H], new: Sequence[H]) -> tuple[H, ...]:
            held = list(new)
            for each in (each for each in old if each not in new):
                had = self._tenure(before, each)
                claims = [t for t in stated._tenures(each) if t.overlaps(had)]
                if all(t.account != account.id for t in claims):
                    starts = (t.start for t in claims if t.start > -math.inf)
                    held += self._up_to(before, each, min([now.timestamp(), *starts]))
            return tuple(held)

        tags, bays = completed(before.tags, account.tags), completed(before.bays, account.bays)
        kept, own = dict(account) | {"tags": tags, "bays": bays}, (*account.tags, *account.bays)
        # In a file, the account starts with its first row, which must not cut off what is kept.
        if 0 < len(own) < len(tags + bays) and all(each.since for each in own):
            kept["since"] = min(
                before.since, account.since, key=lambda e: starts_at(e, self._timezone)
            )
        return Account.model_validate(kept)

    def _after_earlier_owners(self, account: Account, merged: "Roster", now: datetime) -> Account:
        before, at = self.accounts.get(account.id, Account(id=account.id)), now.timestamp()

        def dated(old: Sequence[H], new: Sequence[H]) -> tuple[H, ...]:
            held: list[H] = []
            for each in new:
                wanted = self._tenure(account, each)
                others = (t for t in merged._tenures(each) if t.account != account.id)
                if each.since or wanted.end <= at or not any(map(wanted.overlaps, others)):
                    held.append(each)
                    continue
                since: Edge = now
                for had in (had for had in old if had.label == each.label):
                    if self._tenure(before, had).end > at:
                        since = had.since or before.since or now
                    else:
                        held += self._up_to(before, had, at)
                held += each.onward(since, self._timezone)
            return tuple(dict.fromkeys(held))

        tags, bays = dated(before.tags, account.tags), dated(before.bays, account.bays)
        # In the order that they had, so that saving the same again changes nothing.
        same = (set(tags), set(bays)) == (set(before.tags), set(before.bays))
        return account.overridden(
            tags=before.tags if same else tags, bays=before.bays if same else bays
        )

    def _up_to(self, account: Account, held: H, end: float) -> list[H]:
        """Its part before `end`, with its account's period written into it."""
        tenure = self._tenure(account, held)
        if min(end, tenure.end) <= tenure.start:
            return []
        if account.since:
            [held] = held.onward(account.since, self._timezone)
        return held.up_to(to_datetime(min(end, tenure.end), self._timezone), self._timezone)

    def _tenure(self, account: Account, held: Holding) -> _Tenure:
        start = max(starts_at(each.since, self._timezone) for each in (account, held))
        end = min(ends_at(each.until, self._timezone) for each in (account, held))
        return _Tenure(account.id, start, end, held.connector if isinstance(held, Bay) else None)

    def _tenures(self, held: Holding) -> Sequence[_Tenure]:
        return (self._bays if isinstance(held, Bay) else self._tags).get(held.id, ())

    def _refuse_two_owners(self) -> None:
        for kind, by_id in (("tag", self._tags), ("bay", self._bays)):
            for id, tenures in by_id.items():
                for one, other in combinations(tenures, 2):
                    if one.account != other.account and one.overlaps(other):
                        when = ""
                        if (start := max(one.start, other.start)) >= 0:
                            when = f" on {to_datetime(start, self._timezone):%F at %R}"
                        raise InputError(
                            f"the {kind} {id!r} would belong to both {one.account!r} and "
                            f"{other.account!r}{when.removesuffix(' at 00:00')}; "
                            "end the one before the other starts"
                        )

    def tag_owner(self, tag: str, at: float) -> str | None:
        return self._holder(self._tags.get(tag.upper(), ()), at)

    def bay_owner(self, charger: str, at: float, connector: int = 1) -> str | None:
        tenures = (t for t in self._bays.get(charger, ()) if t.connector in (None, connector))
        return self._holder(tenures, at)

    def match(
        self, session: str, tag: str, charger: str, connector: int, arrival: float
    ) -> Match | None:
        """The operator's assignment comes first, then the tag's owner, then the bay's."""
        if (account := self.assigned.get(session)) in self.accounts:
            return Match(account, "assignment")
        if tag.startswith(ERASED) and tag in self.accounts:
            return Match(tag, "tag")
        if account := self.tag_owner(tag, arrival):
            return Match(account, "tag")
        if account := self.bay_owner(charger, arrival, connector):
            return Match(account, "bay")
        return None

    def tags_in_force(self, at: float) -> dict[str, bool]:
        """For every tag that an account has, had or will have: whether it is held at `at`."""
        return {tag: self.tag_owner(tag, at) is not None for tag in self._tags}

    def _holder(self, tenures: Iterable[_Tenure], at: float) -> str | None:
        return next((each.account for each in tenures if each.start <= at < each.end), None)
