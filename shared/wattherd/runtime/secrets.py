"""The secrets folder: passwords for the servers, readable by their owner alone.

redis-<service>, mqtt-<service>   a service's passwords
redis, mqtt-operator              the commands' passwords
database                          the console's and the commands', for PostgreSQL
redis.{conf,accounts}, mosquitto.{passwd,acl}   for the servers; a device's is kept only hashed
"""

import base64
import hashlib
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote, urlsplit

from wattherd.domain.errors import SetupError
from wattherd.domain.settings import Settings
from wattherd.files.durable import locked, write_durably
from wattherd.messaging.access import OPERATOR, ROLES, access_list, role_account
from wattherd.runtime.clock import make_clock
from wattherd.storage.redis.access import SERVICES, account_rules, store_account

# Passwords are 192 random bits, so stretching adds nothing, and would slow each connection.
_ROUNDS = 101


class Secrets:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.redis_config = folder / "redis.conf"
        self.redis_accounts = folder / "redis.accounts"
        self.password_file = folder / "mosquitto.passwd"
        self.acl_file = folder / "mosquitto.acl"

    @property
    def exist(self) -> bool:
        return self.password_file.exists()

    def make(self, settings: Settings) -> None:
        """Make what is missing, and bring the servers' files up to date."""
        self.make_redis_accounts(settings)
        in_turns = make_clock(settings.clock).pacing.in_turns
        with self._accounts() as accounts:
            _write(self.redis_config, f"requirepass {self._password('redis')}\n")
            _write(self.acl_file, access_list(settings, accounts, in_turns=in_turns))
            self._password("database")
            for role in ROLES:
                accounts[role_account(role)] = _hashed(self._password(f"mqtt-{role}"))

    def make_redis_accounts(self, settings: Settings) -> None:
        """Only the services' accounts, which hold them to their rights even in an open Redis."""
        with locked(self.folder):
            _write(self.folder / ".gitignore", "*\n")
            passwords = {name: self._password(f"redis-{name}") for name in SERVICES}
            if settings.simulator is None:
                del passwords["simulator"]
            _write(self.redis_accounts, account_rules(settings, passwords))

    def add_device(self, account: str) -> str:
        """Returns its new password, which cannot be had again."""
        password = secrets.token_urlsafe(24)
        with self._accounts() as accounts:
            accounts[account] = _hashed(password)
        return password

    def remove_device(self, account: str) -> bool:
        with self._accounts() as accounts:
            return accounts.pop(account, None) is not None

    def adopt_devices(self, password_file: str) -> None:
        """Take over the chargers' and meters' accounts of another such file. Ours hold."""
        with self._accounts() as accounts:
            for account, hashed in _accounts_in(password_file).items():
                if not account.startswith("@"):
                    accounts.setdefault(account, hashed)

    def devices(self) -> list[str]:
        return [account for account in self._read_accounts() if not account.startswith("@")]

    def mqtt_url(self, url: str, role: str) -> str:
        return self._signed(url, role_account(role), f"mqtt-{role}")

    def redis_url(self, url: str, role: str = OPERATOR) -> str:
        """A service that was given no password of its own gets the commands'."""
        own = self._signed(url, store_account(role), f"redis-{role}")
        return self._signed(own, "default", "redis")

    def database_url(self, url: str, role: str) -> str:
        """Only the console and the commands get the password, for the user that `url` names."""
        found = re.fullmatch(r"(postgres[^:]*://[^:@/]+)(@.*)", url)
        if not found or role not in ("console", OPERATOR) or re.search("[?&]password=", url):
            return url
        password = self._read("database")
        return f"{found[1]}:{quote(password, safe='')}{found[2]}" if password else url

    def shared_redis_password(self, url: str, service: str) -> str | None:
        """For a service whose `url` we signed, in case the Redis is one without our accounts."""
        own = self._read(f"redis-{service}")
        is_ours = own and f"://{_login(store_account(service), own)}@" in url
        return self._read("redis") if is_ours else None

    def _signed(self, url: str, user: str, file: str) -> str:
        """With our password, unless it has one of its own or there is none."""
        try:
            parts = urlsplit(url)
        except ValueError:
            return url
        if "@" in parts.netloc or (password := self._read(file)) is None:
            return url
        return parts._replace(netloc=f"{_login(user, password)}@{parts.netloc}").geturl()

    def _read(self, file: str) -> str | None:
        try:
            return (self.folder / file).read_text().strip()
        except (FileNotFoundError, ValueError):
            return None
        except OSError as error:
            raise SetupError(f"cannot read {self.folder / file}: {error.strerror}") from None

    def _password(self, file: str) -> str:
        path = self.folder / file
        if not path.exists():
            _write(path, secrets.token_urlsafe(24) + "\n")
        return path.read_text().strip()

    def _read_accounts(self) -> dict[str, str]:
        return _accounts_in(self.password_file.read_text() if self.exist else "")

    @contextmanager
    def _accounts(self) -> Iterator[dict[str, str]]:
        """To change, with the whole folder locked."""
        with locked(self.folder):
            accounts = self._read_accounts()
            yield accounts
            _write(self.password_file, "".join(f"{a}:{h}\n" for a, h in accounts.items()))


def _login(user: str, password: str) -> str:
    return f"{quote(user, safe='')}:{quote(password, safe='')}"


def _write(path: Path, text: str) -> None:
    write_durably(path, text.encode(), replace=True, private=True)


def _accounts_in(text: str) -> dict[str, str]:
    return {line.partition(":")[0]: line.partition(":")[2] for line in text.splitlines() if line}


def _hashed(password: str) -> str:
    """As `mosquitto_passwd` writes it."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ROUNDS)
    return f"$7${_ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"
