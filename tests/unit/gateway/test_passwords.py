import asyncio
from contextlib import closing

import pytest

from wattherd.domain.credentials import Access, hash_password
from wattherd.runtime import throttle
from wattherd_gateway.csms import passwords as module
from wattherd_gateway.csms.passwords import BusyError, Passwords

ACCESS = Access(password_hash=hash_password("right", rounds=2))


@pytest.fixture
def hashed(monkeypatch):
    """The passwords that were hashed."""
    seen, accepts = [], Access.accepts
    monkeypatch.setattr(throttle, "HOLD_S", 0)
    monkeypatch.setattr(Access, "accepts", lambda a, given: seen.append(given) or accepts(a, given))
    return seen


@pytest.fixture
def passwords():
    with closing(Passwords()) as made:
        yield made


def test_a_retry_loop_costs_one_hash_and_a_changed_password_is_checked_anew(passwords, hashed):
    async def retry():
        assert not await passwords.accepts(ACCESS, b"old", "here")
        loops = (passwords.accepts(ACCESS, b"old", "here") for _ in range(50))
        assert not any(await asyncio.gather(*loops))
        assert await passwords.accepts(ACCESS, b"right", "here")
        changed = Access(password_hash=hash_password("old", rounds=2))
        assert await passwords.accepts(changed, b"old", "here")
        assert not await passwords.accepts(changed, b"right", "here")

    asyncio.run(retry())
    assert hashed == [b"old", b"right", b"old", b"right"]


def test_guesses_queue_up_to_a_limit_and_right_passwords_pass_them(passwords, hashed, monkeypatch):
    monkeypatch.setattr(module, "REST_FACTOR", 1e9)
    neighbour = Access(password_hash=hash_password("other", rounds=2))

    async def guess():
        assert await passwords.accepts(ACCESS, b"right", "here")
        assert not await passwords.accepts(ACCESS, b"first", "here")
        guesses = (passwords.accepts(ACCESS, b"%d" % n, "here") for n in range(module.MAX_WAITING))
        waiting = asyncio.gather(*guesses)
        with pytest.raises(BusyError):
            await asyncio.create_task(passwords.accepts(ACCESS, b"one more", "here"))
        assert await passwords.accepts(ACCESS, b"right", "here")
        assert await passwords.accepts(ACCESS, b"right", "elsewhere")
        assert await passwords.accepts(neighbour, b"other", "here")
        waiting.cancel()

    asyncio.run(guess())
    assert hashed == [b"right", b"first", b"right", b"other"]
