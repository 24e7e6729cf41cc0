"""Drivers' accounts, and the list of tags that the gateway checks."""

from collections.abc import Sequence

from wattherd.app.audit import Actor
from wattherd.app.billing import billable_sessions
from wattherd.app.ports import Store
from wattherd.domain.drivers import Account, Roster, RosterChange
from wattherd.domain.errors import InputError, NotFoundError
from wattherd.domain.tags import MAX_TAG_LENGTH, Tag


def save_account(actor: Actor, account: Account) -> None:
    """Add it, or replace the one with its id."""
    put_accounts(actor.store, [account], actor.now)
    actor.record("save driver", {"id": account.id})


def save_accounts(actor: Actor, accounts: Sequence[Account], *, dry_run: bool) -> dict[str, int]:
    """Returns how many are added, changed and unchanged."""
    roster = actor.store.drivers.roster()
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

    def checked(roster: Roster) -> RosterChange:
        roster.check(accounts)
        return RosterChange(accounts)

    store.drivers.change(checked)
    sync_tags(store, now)


def assign_sessions(actor: Actor, id: str, sessions: Sequence[str]) -> None:
    """Bill them to this account, whatever their tags and bays."""
    actor.store.drivers.roster().require(id)
    billable = {log.session for log, _ in billable_sessions(actor.store, actor.now)}
    if unknown := sorted(set(sessions) - billable):
        raise InputError(
            f"there is no session {unknown[0]!r} that can still be billed; "
            "see `wattherd drivers unmatched`"
        )
    actor.store.drivers.change(
        lambda roster: RosterChange(assigned=dict.fromkeys(sessions, roster.require(id).id))
    )
    actor.record("assign sessions", {"account": id, "sessions": sessions})


def save_tags(actor: Actor, tags: Sequence[Tag]) -> None:
    for id in (tag.id for tag in tags):
        if not (1 <= len(id) <= MAX_TAG_LENGTH and id.isprintable()):
            raise InputError(
                f"a tag has 1 to {MAX_TAG_LENGTH} printable characters, unlike {id[:50]!r}"
            )
    actor.store.tags.put(tags)
    actor.record("save tags", {"tags": list(map(_recorded, tags))})


def remove_tag(actor: Actor, id: str) -> None:
    if (tag := actor.store.tags.get(id)) is None:
        raise NotFoundError(f"tag {id!r}", "tags")
    actor.store.tags.remove(id)
    actor.record("remove tag", _recorded(tag))


def _recorded(tag: Tag) -> dict[str, object]:
    """A key code is a password."""
    return tag.model_dump(exclude={"id"} if tag.type == "KeyCode" else None)


def sync_tags(store: Store, now: float) -> None:
    """List the accounts' tags whose period has begun, and take off those whose period is over.

    Only a change acts, so a tag that the operator has blocked or removed stays so.
    """
    wanted, known = store.drivers.roster().tags_in_force(now), store.drivers.synced_tags()
    changed = {id: on for id, on in wanted.items() if known.get(id) != on}
    gone = sorted(known.keys() - wanted.keys())
    if not changed and not gone:
        return
    listed = {tag.id.upper(): tag for tag in store.tags.all()}
    if new := [Tag(id=id) for id, on in changed.items() if on and id not in listed]:
        store.tags.put(new)
    for id in (*gone, *(id for id, on in changed.items() if not on)):
        if id in listed and not listed[id].blocked:
            store.tags.remove(id)
    store.drivers.put_synced_tags(changed, gone)
