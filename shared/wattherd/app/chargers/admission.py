"""Admits and changes chargers, with their logins and owners. All is checked before any write."""

import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple
from urllib.parse import quote

from wattherd.app.audit import Actor
from wattherd.app.chargers.removals import forget_station
from wattherd.app.drivers import put_accounts
from wattherd.app.fleet import change_fleet
from wattherd.control.review import Review
from wattherd.domain.addresses import reach_warnings
from wattherd.domain.credentials import Access, hash_password
from wattherd.domain.drivers import Account, Bay, Roster, edge_at, starts_at
from wattherd.domain.errors import InputError
from wattherd.domain.etags import check_unchanged, etag_of
from wattherd.domain.fleet import Fleet, FleetChange
from wattherd.domain.grid import Charger
from wattherd.domain.ids import is_identifier, trimmed
from wattherd.domain.settings.ocpp import Quirks

USUAL_A = 16
_UNRATED = {"max_kw": 1e6, "fallback_kw": None}


class Login(NamedTuple):
    """For an OCPP charger. What is not stated stays as it is."""

    security_profile: int | None = None
    new_password: bool = False
    password: str | None = None
    quirks: Sequence[str] = ()
    """Each is `NAME=VALUE`."""


def described(fleet: Fleet, id: str, stated: Mapping[str, Any], like: str = "") -> Charger:
    """What is not stated stays as it is, or is as the charger `like` has it."""
    facts = {name: value for name, value in stated.items() if value is not None}
    known = fleet.charger(like) if like else fleet.chargers.get(id)
    table: dict[str, Any] = known.model_dump(exclude_unset=True) if known else {}
    if len(fleet.nodes) == 1:
        table.setdefault("node", *fleet.nodes)
    if (area := fleet.area_of_node.get(facts.get("node", table.get("node", "")))) is None:
        raise InputError(f"the node must be one of: {', '.join(list(fleet.nodes)[:20])}")
    if "wiring" in facts:
        facts["wiring"] = wiring = _wiring(facts["wiring"])
        across = len(wiring) == 2 and (not area.neutral or bool(known and known.between_lines))
        facts.setdefault("phases", 1 if across else len(wiring))
    table |= facts | {"id": id}
    if "max_a" in facts and "max_kw" in facts:
        raise InputError("state the rating in kW or in A, not both")
    if "max_a" in facts or not (known or "max_kw" in facts):
        amps = table.pop("max_a", USUAL_A)
        unrated = area.supplying(Charger.model_validate(table | _UNRATED))
        table["max_kw"] = round(amps * unrated.voltage_v * unrated.phases / 1000, 3)
    return Charger.model_validate(table)


class ChargerChanges:
    """Gathers any number of changes, and then makes all of them or none."""

    def __init__(self, actor: Actor) -> None:
        self._actor, self._store = actor, actor.store
        self._timezone = actor.store.settings.timezone
        self._now = edge_at(actor.now, self._timezone)
        actor.store.records.project()
        self.fleet = actor.store.fleet.load()
        self.chargers: dict[str, Charger] = {}
        self.access: dict[str, Access] = {}
        self.passwords: dict[str, str] = {}
        """Those that were made. A dry run leaves none."""
        self._accounts: dict[str, Account] = {}
        self._asked: dict[str, dict[str, Any]] = {}
        self._admitted: set[str] = set()
        self._retired: list[str] = []

    def meant(self, id: str) -> str:
        """The id as it was typed, trimmed unless a charger goes by exactly that."""
        return trimmed(id, {*self.fleet.chargers, *self._store.fleet.waiting()})

    @cached_property
    def _roster(self) -> Roster:
        return self._store.records.accounts.roster()

    def place(self, charger: Charger) -> None:
        """One that is out of service stays so."""
        id, before = charger.id, self.fleet.chargers.get(charger.id)
        if not (before or is_identifier(id)):
            raise InputError("a charger's id has 1 to 64 printable characters")
        if charger.absurd_rating not in (None, before and before.absurd_rating):
            raise InputError(str(charger.absurd_rating))
        supplied = self.fleet.area_of_node[self.fleet.node(charger.node).id].supplying(charger)
        self.chargers[id] = supplied.model_copy(update={"removal": before and before.removal})
        self._asked[id] = {"charger": charger.model_dump(mode="json", exclude_unset=True)}

    def admit(self, charger: Charger, login: Login | None, owner: str | None = None) -> None:
        """Place it and put it in service. With no `login`, its credentials are left alone."""
        self.place(charger)
        self._admitted.add(charger.id)
        if login is not None:
            self._let_in(charger.id, login)
        if owner:
            self._give(charger, owner)

    def set_login(self, id: str, login: Login) -> None:
        """Nothing else changes, so this is also for a charger that the config file declares."""
        self._asked[id] = {"id": self.fleet.charger(id).id}
        self._let_in(id, login)

    def replace(self, old: str, charger: Charger, login: Login) -> None:
        """The new one has the old one's security profile, and its owners from now on."""
        if charger.id in self.fleet.chargers:
            raise InputError(f"there already is a charger {charger.id!r}")
        if login.security_profile is None and (access := self._store.credentials.get(old)):
            login = login._replace(security_profile=access.security_profile)
        self.admit(charger, login)
        for account in self._roster.accounts.values():
            held = [bay for bay in account.bays if bay.id == old]
            if rest := [part for bay in held for part in bay.onward(self._now, self._timezone)]:
                self._end_bays(account.id, held)
                self._add_bays(account.id, [bay.overridden(id=charger.id) for bay in rest])
        self._retired.append(old)
        self._asked[charger.id]["replaces"] = old

    def outcome(self, id: str) -> str:
        """Ask before `make`."""
        if (before := self.fleet.chargers.get(id)) is None:
            return "added"
        same = (self.chargers[id], self.access.get(id)) == (before, self._store.credentials.get(id))
        return (
            "changed" if before.removal or "owner" in self._asked[id] or not same else "unchanged"
        )

    def make(self, *, dry_run: bool) -> list[Review]:
        store, accounts = self._store, list(self._accounts.values())
        change = FleetChange(
            chargers=[c for id, c in self.chargers.items() if c != self.fleet.chargers.get(id)],
            retired_chargers=self._retired,
            removals=dict.fromkeys(self._admitted),
        )
        with store.records.transaction():
            self._refuse_if_overtaken()
            if accounts:
                store.records.accounts.roster().check(accounts)
            reviews = change_fleet(store, change, self._actor.now, dry_run=dry_run)
            if dry_run:
                self.passwords.clear()
                return reviews
            store.records.credentials.put(self.access)
            if accounts:
                put_accounts(store, accounts, self._actor.now)
            for id in self._retired:
                store.records.credentials.remove(id)
                store.records.tokens.revoke_links_to(id)
            if len(self._asked) == 1:
                action = "admit charger" if self._admitted else "move charger"
                action = action if self.chargers else "set charger login"
                self._actor.record(action, *self._asked.values())
            else:
                self._actor.record("import chargers", {"ids": list(self._asked)})
        for id in self._retired:
            forget_station(store, id)
        return reviews

    def _refuse_if_overtaken(self) -> None:
        chargers = self._store.fleet.load().chargers
        for id in (*self.chargers, *self._retired):
            seen = etag_of(self.fleet.chargers.get(id))
            check_unchanged(f"charger {id!r}", chargers.get(id), seen)
        accounts = self._store.records.accounts.roster().accounts if self._accounts else {}
        for id in self._accounts:
            check_unchanged(f"account {id!r}", accounts.get(id), etag_of(self._roster.accounts[id]))

    def url(self, id: str) -> tuple[str | None, list[str]]:
        """What it should dial, if a running gateway or the config says; and warnings about that."""
        ocpp, access = self._store.settings.ocpp, self.access[id]
        bases = ocpp.public_url, *self._store.gateways.urls(secure=access.needs_tls).values()
        scheme = "wss://" if access.needs_tls else "ws"
        base = next((base for base in bases if base and base.startswith(scheme)), None)
        url = base and f"{base.rstrip('/')}/{quote(id, safe='')}"
        if access.needs_tls and not ocpp.tls:
            return url, ["This profile needs TLS, and the config file has no [ocpp.tls]."]
        if access.security_profile == 3 and ocpp.tls and not ocpp.tls.client_ca:
            return url, ["This profile needs a client_ca in [ocpp.tls]."]
        return url, reach_warnings(url, "ocpp", ocpp.public_url)

    def _let_in(self, id: str, login: Login) -> None:
        """It gets a password if its security profile needs one and it has none."""
        known = self._store.credentials.get(id)
        only_quirks = login.quirks and not known and login == Login(quirks=login.quirks)
        if only_quirks and self._store.settings.servers.admit_any_charger:
            known = Access(security_profile=0)  # It gets in with no password, and still should.
        table = (known or Access()).model_dump(exclude_unset=True)
        if login.security_profile is not None:
            table["security_profile"] = login.security_profile
        if login.password:
            table["password_hash"] = hash_password(login.password)
        table["quirks"] = _with_quirks(table.get("quirks", {}), login.quirks)
        access = self.access[id] = Access.model_validate(table)
        if made := access.ensure_password(renew=login.new_password and not login.password):
            self.passwords[id] = made
        self._asked[id] |= {
            "security_profile": access.security_profile,
            "new_password": bool(made or login.password),
            "quirks": sorted(table["quirks"]),  # Only their names, since a value may be a tag.
        }

    def _give(self, charger: Charger, owner: str) -> None:
        """From now. Earlier sessions stay with whoever had the bay then."""
        id, roster = charger.id, self._roster
        connectors = range(1, charger.connectors + 1)
        holders = {roster.bay_owner(id, self._actor.now, number) for number in connectors}
        if holders == {owner}:
            return
        for holder in filter(None, holders):
            held = (bay for bay in self._account(holder).bays if bay.id == id)
            begun = [b for b in held if starts_at(b.since, self._timezone) <= self._actor.now]
            self._end_bays(holder, begun)
        self._add_bays(owner, [Bay(id=id, since=self._now)])
        self._asked[id]["owner"] = owner

    def _account(self, id: str) -> Account:
        return self._accounts.get(id) or self._roster.require(id)

    def _end_bays(self, owner: str, ending: list[Bay]) -> None:
        account = self._account(owner)
        parts = (b.up_to(self._now, self._timezone) if b in ending else [b] for b in account.bays)
        self._accounts[owner] = account.overridden(bays=[bay for each in parts for bay in each])

    def _add_bays(self, owner: str, bays: list[Bay]) -> None:
        account = self._account(owner)
        self._accounts[owner] = Account(**dict(account) | {"bays": (*account.bays, *bays)})


def _wiring(text: str) -> list[str]:
    if not re.fullmatch(r"([\s,;/+|-]*L[123])+", text.strip().upper()):
        raise InputError(f"wiring names grid phases, such as L2 or L3,L1,L2, not {text[:40]!r}")
    return re.findall("L[123]", text.upper())


def _with_quirks(table: dict[str, Any], assignments: Iterable[str]) -> dict[str, Any]:
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"a quirk is NAME=VALUE, not {assignment!r}")
        try:
            table[name] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            table[name] = text
        if name == "start_tag":
            table[name] = text.strip("\"'")  # A tag may look like a number.
        if not text and name in Quirks.model_fields:
            del table[name]
    return table
