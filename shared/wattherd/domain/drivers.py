"""Drivers' accounts, the tags and bays that they hold, and whose a session is."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import date
from itertools import combinations
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from wattherd.domain.errors import InputError, NotFoundError
from wattherd.domain.model import Identifier, Strict
from wattherd.domain.tags import MAX_TAG_LENGTH
from wattherd.domain.time import local_day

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

    def ended(self, day: date, tags: Collection[str], bays: Collection[str]) -> "Account":
        """With `day` as the last of these tags and bays, or if none is named, of the account."""

        def cut(held: Sequence[Holding], labels: set[str]) -> list[Holding]:
            if missing := sorted(labels - {each.label for each in held}):
                raise InputError(f"account {self.id!r} does not have {missing[0]!r}")
            return [
                each.model_copy(update={"until": min(day, each.until or day)})
                if each.label in labels
                else each
                for each in held
                if each.label not in labels or (each.since or day) <= day
            ]

        upper = {tag.upper() for tag in tags}
        changes = {"tags": cut(self.tags, upper), "bays": cut(self.bays, set(bays))}
        return Account.model_validate(dict(self) | (changes if tags or bays else {"until": day}))


class Match(NamedTuple):
    account: str
    by: Literal["assignment", "tag", "bay"]


class _Tenure(NamedTuple):
    account: str
    first: date
    last: date
    connector: int | None = None


def _tenure(account: Account, held: Validity, connector: int | None = None) -> _Tenure:
    first = max(account.since or date.min, held.since or date.min)
    last = min(account.until or date.max, held.until or date.max)
    return _Tenure(account.id, first, last, connector)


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
        self._tags: defaultdict[str, list[_Tenure]] = defaultdict(list)
        self._bays: defaultdict[str, list[_Tenure]] = defaultdict(list)
        for account in self.accounts.values():
            for tag in account.tags:
                self._tags[tag.id].append(_tenure(account, tag))
            for bay in account.bays:
                self._bays[bay.id].append(_tenure(account, bay, bay.connector))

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

    def _refuse_two_owners(self) -> None:
        for kind, by_id in (("tag", self._tags), ("bay", self._bays)):
            for id, tenures in by_id.items():
                for one, other in combinations(tenures, 2):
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
        day = local_day(at, self._timezone)
        return next((each.account for each in tenures if each.first <= day <= each.last), None)
