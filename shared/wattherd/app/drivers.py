"""Drivers' accounts, and the list of tags that the gateway checks."""

from collections.abc import Collection, Sequence

from wattherd.app.audit import Actor
from wattherd.app.billing import billable_sessions
from wattherd.app.ports import Store
from wattherd.domain.drivers import Account, Edge, edge_at, ends_at
from wattherd.domain.errors import InputError, NotFoundError
from wattherd.domain.etags import check_unchanged
from wattherd.domain.tags import MAX_TAG_LENGTH, Tag


def save_account(actor: Actor, account: Account, seen: str | None = None) -> Account:
    """Add it, or replace the one with its id, if that still has the entity tag `seen`.

    Returns it as saved, with what it keeps for the past.
    """
    records = actor.store.records
    with records.transaction():
        roster = records.accounts.roster()
        [account] = _as_meant(actor, [account])
        check_unchanged(f"account {account.id!r}", roster.accounts.get(account.id), seen)
        [account] = roster.keeping_the_past([account], actor.now)
        return _save(actor, account)


def end_account(
    actor: Actor, id: str, end: Edge | None, tags: Sequence[str], bays: Sequence[str]
) -> Account:
    """Or only these of its tags and bays. With no `end`, what has not ended yet ends now."""
    records, zone = actor.store.records, actor.store.settings.timezone
    with records.transaction():
        account = records.accounts.roster().require(id)
        if end is None and not (tags or bays) and ends_at(account.until, zone) <= actor.now:
            return account
        ended = account.ended(end or edge_at(actor.now, zone), tags, bays, zone)
        return _save(actor, ended, set() if tags or bays else {"until"})


def _as_meant(actor: Actor, accounts: Sequence[Account]) -> list[Account]:
    roster, chargers = actor.store.records.accounts.roster(), actor.store.fleet.load().chargers
    connectors = {id: charger.connectors for id, charger in chargers.items()}
    return [roster.as_meant(account, connectors, actor.now) for account in accounts]


def _save(actor: Actor, account: Account, recorded: Collection[str] = ()) -> Account:
    put_accounts(actor.store, [account], actor.now)
    told = {"id", *recorded, *(["bays"] if account.bays else [])}
    actor.record("save driver", account.model_dump(mode="json", include=told, exclude_none=True))
    return account


def save_accounts(actor: Actor, accounts: Sequence[Account], *, dry_run: bool) -> dict[str, int]:
    """Returns how many are added, changed and unchanged."""
    with actor.store.records.transaction():
        roster = actor.store.records.accounts.roster()
        accounts = roster.keeping_the_past(_as_meant(actor, accounts), actor.now)
        saved = [account.id for account in accounts if roster.accounts.get(account.id) != account]
        if dry_run:
            roster.check(accounts)
        else:
            put_accounts(actor.store, accounts, actor.now)
            actor.record("import drivers", {"ids": saved})
    added = len(set(saved) - roster.accounts.keys())
    return {"added": added, "changed": len(saved) - added, "unchanged": len(accounts) - len(saved)}


def put_accounts(store: Store, accounts: Sequence[Account], now: float) -> None:
    """All of them, or with `InputError` none. The caller records it."""
    with store.records.transaction():
        store.records.accounts.roster().check(accounts)
        store.records.accounts.put(accounts)
        sync_tags(store, now)


def assign_sessions(actor: Actor, id: str, sessions: Sequence[str]) -> None:
    """Bill them to this account, whatever their tags and bays."""
    records = actor.store.records
    records.accounts.roster().require(id)
    billable = {log.session for log, _ in billable_sessions(actor.store, actor.now)}
    if unknown := sorted(set(sessions) - billable):
        raise InputError(
            f"there is no session {unknown[0]!r} that can still be billed; "
            "see `wattherd drivers unmatched`"
        )
    with records.transaction():
        records.accounts.assign(dict.fromkeys(sessions, records.accounts.roster().require(id).id))
        actor.record("assign sessions", {"account": id, "sessions": sessions})


def save_tags(actor: Actor, tags: Sequence[Tag]) -> None:
    for id in (tag.id for tag in tags):
        if not (1 <= len(id) <= MAX_TAG_LENGTH and id.isprintable()):
            raise InputError(
                f"a tag has 1 to {MAX_TAG_LENGTH} printable characters, unlike {id[:50]!r}"
            )
    with actor.store.records.transaction():
        actor.store.records.tags.put(tags)
        actor.record("save tags", {"tags": list(map(_recorded, tags))})


def remove_tag(actor: Actor, id: str) -> None:
    records = actor.store.records
    with records.transaction():
        if (tag := records.tags.all().get(id.upper())) is None:
            raise NotFoundError(f"tag {id!r}", "tags")
        records.tags.remove(id)
        actor.record("remove tag", _recorded(tag))


def _recorded(tag: Tag) -> dict[str, object]:
    """A key code is a password."""
    return tag.model_dump(exclude={"id"} if tag.type == "KeyCode" else None)


def sync_tags(store: Store, now: float) -> None:
    """List the accounts' tags whose period has begun, and take off those whose period is over.

    Only a change acts, so a tag that the operator has blocked or removed stays so.
    """
    records = store.records
    with records.transaction():
        wanted, known = records.accounts.roster().tags_in_force(now), records.tags.followed()
        changed = {id: on for id, on in wanted.items() if known.get(id) != on}
        gone = sorted(known.keys() - wanted.keys())
        if not changed and not gone:
            return
        listed, over = records.tags.all(), (*gone, *(id for id, on in changed.items() if not on))
        records.tags.put(Tag(id=id) for id, on in changed.items() if on and id not in listed)
        records.tags.remove(*(id for id in over if id in listed and not listed[id].blocked))
        records.tags.put_followed(changed, gone)
