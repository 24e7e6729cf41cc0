"""Drivers' accounts, the tags and bays that they hold, and whose a session is."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import date
from itertools import combinations
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from wattherd.domain.errors import InputError
from wattherd.domain.model import Identifier, Strict
from wattherd.domain.time import local_day

ERASED = "erased-"
"""Begins the id of an erased account, which also stands in its sessions in place of a tag."""
MAX_HOLDINGS = 200
# A line break, a no-break space, and the joiners that Persian and Indic names are written with.
_ORDINARY = dict.fromkeys(map(ord, "\n\u00a0\u200c\u200d"))


def _printable(text: str) -> str:
    if not text.translate(_ORDINARY).isprintable():
        raise ValueError("has a control character")
    return text


Text = Annotated[str, Field(max_length=300), AfterValidator(_printable)]


class Validity(Strict):
    """Whole days in the fleet's time zone, both ends included. An absent end is open."""

    since: date | None = None
    until: date | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.since and self.until and self.until < self.since:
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


class HeldTag(Holding):
    """OCPP compares tags without regard to case, so they are kept in upper case."""

    id: Annotated[
        str,
        Field(min_length=1, max_length=36, pattern=r"^[^\x00-\x1f\x7f]+$"),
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
    """A tag or a bay counts only on days that are in both its own period and the account's."""

    id: Identifier
    name: Text = ""
    email: Text = ""
    address: Text = ""
    tags: Annotated[tuple[HeldTag, ...], Field(max_length=MAX_HOLDINGS)] = ()
    bays: Annotated[tuple[Bay, ...], Field(max_length=MAX_HOLDINGS)] = ()

    @property
    def erased(self) -> bool:
        return self.id.startswith(ERASED)


class Match(NamedTuple):
    account: str
    by: Literal["assignment", "tag", "bay"]


class _Claim(NamedTuple):
    account: str
    first: date
    last: date
    connector: int | None = None


def _claim(account: Account, held: Validity, connector: int | None = None) -> _Claim:
    first = max(account.since or date.min, held.since or date.min)
    last = min(account.until or date.max, held.until or date.max)
    return _Claim(account.id, first, last, connector)


class Roster:
    """All accounts. No tag or bay may have two owners on one day."""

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
        self._tags: defaultdict[str, list[_Claim]] = defaultdict(list)
        self._bays: defaultdict[str, list[_Claim]] = defaultdict(list)
        for account in self.accounts.values():
            for tag in account.tags:
                self._tags[tag.id].append(_claim(account, tag))
            for bay in account.bays:
                self._bays[bay.id].append(_claim(account, bay, bay.connector))

    def check(self) -> None:
        for kind, claims_by_id in (("tag", self._tags), ("bay", self._bays)):
            for id, claims in claims_by_id.items():
                for one, other in combinations(claims, 2):
                    first, last = max(one.first, other.first), min(one.last, other.last)
                    apart = len({one.connector, other.connector} - {None}) == 2
                    if first <= last and one.account != other.account and not apart:
                        when = "" if first == date.min else f" on {first}"
                        raise InputError(
                            f"the {kind} {id!r} would belong to both {one.account!r} and "
                            f"{other.account!r}{when}; end the one before the other starts"
                        )

    def tag_owner(self, tag: str, at: float) -> str | None:
        return self._holder(self._tags.get(tag.upper(), ()), at)

    def bay_owner(self, charger: str, at: float, connector: int = 1) -> str | None:
        claims = (c for c in self._bays.get(charger, ()) if c.connector in (None, connector))
        return self._holder(claims, at)

    def match(
        self, session: str, tag: str, charger: str, connector: int, arrival: float
    ) -> Match | None:
        """The operator's word comes first, then the tag's owner, then the bay's."""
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

    def _holder(self, claims: Iterable[_Claim], at: float) -> str | None:
        day = local_day(at, self._timezone)
        return next((claim.account for claim in claims if claim.first <= day <= claim.last), None)
