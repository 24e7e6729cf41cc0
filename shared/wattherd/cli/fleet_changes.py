"""Gathers changes to chargers, their access and their owners, and checks all before any write."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

import click

from wattherd.cli.ocpp_system import System
from wattherd.cli.output import notice, print_json, printable
from wattherd.cli.reviews import print_reviews, reviews_as_json
from wattherd.control.review import Review
from wattherd.domain.credentials import Access
from wattherd.domain.drivers import Account, Bay
from wattherd.domain.errors import InputError
from wattherd.domain.fleet import FleetChange
from wattherd.domain.grid import Charger
from wattherd.domain.ids import is_identifier
from wattherd.domain.settings.ocpp import Quirks
from wattherd.domain.time import local_day

USUAL_A = 16
_UNRATED = {"max_kw": 1e6, "fallback_kw": None}

dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Recheck the safety rule, and change nothing."
)


def table_rows(file: Path, columns: Mapping[str, tuple[str, ...]]) -> dict[int, dict[str, Any]]:
    from wattherd.files.fleet import read_fleet_table

    table = read_fleet_table(file, columns)
    if table.unused:
        notice(f"{file}: these columns are not used: {', '.join(table.unused)}")
    return table.rows


def print_change(
    result: dict[str, Any], text: str, reviews: list[Review], *, dry_run: bool, as_json: bool
) -> None:
    if as_json:
        print_json(result | {"dry_run": dry_run, "areas": reviews_as_json(reviews)})
        return
    click.echo(
        printable(f"Dry run, so nothing was changed. It would say:\n{text}" if dry_run else text)
    )
    if any(review.nodes or review.warnings for review in reviews):
        click.echo()
        print_reviews(reviews)


class ChargerChanges:
    def __init__(self, system: System) -> None:
        self._system, self._fleet = system, system.fleet.load()
        self._drivers, self._now = system.drivers, system.now
        self._today = local_day(self._now, system.settings.timezone)
        self.before = system.chargers()
        self.chargers: dict[str, Charger] = {}
        self.access: dict[str, Access] = {}
        self.passwords: dict[str, str] = {}
        self._accounts: dict[str, Account] = {}
        self._retired: list[str] = []
        self._owned: set[str] = set()

    def describe(self, id: str, stated: Mapping[str, Any], like: Charger | None = None) -> Charger:
        """What is not stated stays as it is, or as it is `like`."""
        if not is_identifier(id):
            raise InputError("a charger's id has 1 to 64 printable characters")
        facts = {name: value for name, value in stated.items() if value is not None}
        nodes, known = list(self._fleet.area_of_node), like or self.before.get(id)
        table: dict[str, Any] = known.model_dump(exclude_unset=True) if known else {}
        if len(nodes) == 1:
            table.setdefault("node", nodes[0])
        if (area := self._fleet.area_of_node.get(facts.get("node", table.get("node", "")))) is None:
            raise InputError(f"the node must be one of: {', '.join(nodes[:20])}")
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
        charger = area.supplying(Charger.model_validate(table))
        removal = self.before[id].removal if id in self.before else None
        self.chargers[id] = charger.model_copy(update={"removal": removal})
        return self.chargers[id]

    def admit(
        self, id: str, quirks: Iterable[str] = (), *, new_password: bool = False, **stated: object
    ) -> None:
        """It gets a password if its security profile needs one and it has none."""
        quirks, known = list(quirks), self._system.credentials.get(id)
        logs_in = known or new_password or any(value is not None for value in stated.values())
        if quirks and not logs_in and self._system.settings.servers.admit_any_charger:
            known = Access(security_profile=0)  # It gets in with no password, and still should.
        access = (known or Access()).model_dump(exclude_unset=True)
        access |= {name: value for name, value in stated.items() if value is not None}
        access["quirks"] = _with_quirks(access.get("quirks", {}), quirks)
        self.access[id] = Access.model_validate(access)
        renew = new_password and not stated.get("password_hash")
        if password := self.access[id].ensure_password(renew=renew):
            self.passwords[id] = password

    def give(self, id: str, owner: str) -> None:
        """From today. Earlier sessions stay with whoever had the bay then."""
        account, today = self._account(owner), self._today
        roster = self._drivers.roster()
        connectors = range(1, self.chargers[id].connectors + 1)
        holders = {roster.bay_owner(id, self._now, number) for number in connectors}
        if holders == {owner}:
            return
        for holder in (self._account(each) for each in holders if each):
            ended = {"until": today - timedelta(days=1)}
            bays = [
                bay.model_copy(update=ended) if bay in self._held(holder, id) else bay
                for bay in holder.bays
                if bay not in self._held(holder, id) or bay.since != today
            ]
            self._accounts[holder.id] = holder.model_copy(update={"bays": tuple(bays)})
        self._add_bays(account.id, [Bay(id=id, since=today)])
        self._owned.add(id)

    def hand_on(self, old: str, new: str) -> None:
        """Whoever has the old charger's bay, now or later, has the new one's."""
        for account in self._drivers.roster().accounts.values():
            if bays := [
                bay.model_copy(
                    update={"id": new, "since": max(bay.since or self._today, self._today)}
                )
                for bay in account.bays
                if bay.id == old and (bay.until or self._today) >= self._today
            ]:
                self._add_bays(account.id, bays)

    def retire(self, id: str) -> None:
        self._retired.append(id)

    def is_changed(self, id: str) -> bool:
        same = (self.chargers[id], self.access.get(id))
        returns = self.chargers[id].removal is not None
        return (
            returns
            or id in self._owned
            or same != (self.before.get(id), self._system.credentials.get(id))
        )

    def make(self, *, dry_run: bool) -> list[Review]:
        system, accounts = self._system, list(self._accounts.values())
        changed = [each for id, each in self.chargers.items() if each != self.before.get(id)]
        self._drivers.check(accounts)
        back_in_service = dict.fromkeys(self.access)
        change = FleetChange(
            chargers=changed, retired_chargers=self._retired, removals=back_in_service
        )
        reviews = system.fleet.change(change, dry_run=dry_run)
        if dry_run:
            return reviews
        for id, access in self.access.items():
            system.access.grant(id, access)
        if accounts:
            self._drivers.put(accounts, self._now)
        for id in self._retired:
            system.access.revoke(id)
        return reviews

    def _account(self, id: str) -> Account:
        return self._accounts.get(id) or self._drivers.require(id)

    def _held(self, account: Account, charger: str) -> list[Bay]:
        today = self._today
        return [
            bay
            for bay in account.bays
            if bay.id == charger and (bay.since or today) <= today <= (bay.until or today)
        ]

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
