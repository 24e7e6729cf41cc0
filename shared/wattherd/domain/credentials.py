"""How an OCPP charger proves who it is."""

import hashlib
import hmac
import secrets
from typing import Literal

from pydantic import BaseModel, Field

from wattherd.domain.settings.ocpp import Quirks

CHOSEN_ROUNDS = 600_000
# 128 random bits need no stretching, and a whole fleet may reconnect in the same minute.
GENERATED_ROUNDS = 1


def hash_password(password: str, rounds: int = CHOSEN_ROUNDS) -> str:
    salt = secrets.token_bytes(16)
    digest = hashlib.pbkdf2_hmac("sha256", password.encode(), salt, rounds)
    return f"pbkdf2-sha256${rounds}${salt.hex()}${digest.hex()}"


class Access(BaseModel):
    security_profile: Literal[0, 1, 2, 3] = 1
    """The least that is accepted. 0 asks for no proof."""
    password_hash: str = Field("", repr=False)
    quirks: Quirks = Field(default_factory=Quirks)

    @property
    def needs_tls(self) -> bool:
        return self.security_profile >= 2

    def ensure_password(self, *, renew: bool = False) -> str | None:
        """Make one if its profile takes one, and it has none or must `renew` it. Returns it."""
        if self.security_profile not in (1, 2) or (self.password_hash and not renew):
            return None
        password = secrets.token_hex(16)  # It fits every OCPP version.
        self.password_hash = hash_password(password, GENERATED_ROUNDS)
        return password

    @property
    def slow_to_check(self) -> bool:
        return not self.password_hash.startswith(f"pbkdf2-sha256${GENERATED_ROUNDS}$")

    def accepts(self, password: bytes) -> bool:
        if not self.password_hash:
            return False
        _, rounds, salt, digest = self.password_hash.split("$")
        # In 1.6 the key is entered as hexadecimal, and some firmware sends the bytes it spells.
        spellings = [password]
        if 16 <= len(password) <= 20:
            spellings += [password.hex().encode(), password.hex().upper().encode()]
        tried = (
            hashlib.pbkdf2_hmac("sha256", s, bytes.fromhex(salt), int(rounds)) for s in spellings
        )
        return any(hmac.compare_digest(found.hex(), digest) for found in tried)
