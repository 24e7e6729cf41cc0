"""Everything that a running system keeps, behind one object."""

import threading
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, closing, suppress
from typing import TYPE_CHECKING, Literal, Self

from redis import BusyLoadingError, Redis, ResponseError

from wattherd.domain.grid import Charger
from wattherd.domain.settings import Settings
from wattherd.files.durable import locked
from wattherd.storage.redis.bill_numbers import RedisBillNumberStore
from wattherd.storage.redis.choices import RedisChoiceStore
from wattherd.storage.redis.connection import check_format, connect
from wattherd.storage.redis.connector_states import RedisConnectorStateStore
from wattherd.storage.redis.credentials import RedisCredentialStore
from wattherd.storage.redis.dead_letters import RedisDeadLetterStore
from wattherd.storage.redis.drivers import RedisDriverStore
from wattherd.storage.redis.fleet import RedisFleetStore
from wattherd.storage.redis.flex import RedisFlexStore
from wattherd.storage.redis.forecasts import RedisForecastStore
from wattherd.storage.redis.gateways import RedisGatewayStore
from wattherd.storage.redis.grid_events import RedisGridEventStore
from wattherd.storage.redis.history import RedisHistoryStore
from wattherd.storage.redis.intake import RedisIntakeStore
from wattherd.storage.redis.keys import area_key, portfolio_key
from wattherd.storage.redis.leases import Leases, RedisReplicaStore
from wattherd.storage.redis.ledger import RedisLedgerStore
from wattherd.storage.redis.limits import RedisLimitStore
from wattherd.storage.redis.live import RedisLiveArea
from wattherd.storage.redis.load_history import RedisLoadStore
from wattherd.storage.redis.market import RedisMarketStore
from wattherd.storage.redis.meters import RedisBaseLoadStore, RedisMeterStore
from wattherd.storage.redis.openadr import RedisOpenAdrStore
from wattherd.storage.redis.plans import RedisPlanStore
from wattherd.storage.redis.prices import RedisPriceStore
from wattherd.storage.redis.renames import RedisRenameStore
from wattherd.storage.redis.session_index import RedisSessionIndex
from wattherd.storage.redis.sessions import RedisSessionStore
from wattherd.storage.redis.sign_ins import RedisSignInStore
from wattherd.storage.redis.snapshot import RedisSnapshot
from wattherd.storage.redis.stations import RedisStationStore
from wattherd.storage.redis.tags import RedisTagStore
from wattherd.storage.redis.terms import RedisTermsStore
from wattherd.storage.redis.transactions import RedisTransactionStore

if TYPE_CHECKING:
    from wattherd.storage.archive import ParquetArchive
    from wattherd.storage.records import Records


class LiveStore:
    """The `Store` of the use cases, with what only services need. Building it does no I/O."""

    def __init__(
        self, redis: Redis, settings: Settings, now: Callable[[], float] = time.time
    ) -> None:
        self._redis, self.settings, self.now = redis, settings, now
        self._records: Records | None = None
        self._opening = threading.Lock()
        self.base_load = RedisBaseLoadStore(redis)
        self.bill_numbers = RedisBillNumberStore(redis)
        self.choices = RedisChoiceStore(redis)
        self.connector_states = RedisConnectorStateStore(redis)
        self.credentials = RedisCredentialStore(redis)
        self.dead_letters = RedisDeadLetterStore(redis)
        self.drivers = RedisDriverStore(redis, settings)
        self.fleet = RedisFleetStore(redis, settings)
        self.flex = RedisFlexStore(redis)
        self.forecasts = RedisForecastStore(redis)
        self.gateways = RedisGatewayStore(redis)
        self.grid_events = RedisGridEventStore(redis)
        self.history = RedisHistoryStore(redis)
        self.intake = RedisIntakeStore(redis)
        self.ledger = RedisLedgerStore(redis)
        self.limits = RedisLimitStore(redis)
        self.load_history = RedisLoadStore(redis)
        self.plan_history = RedisLoadStore(redis, "plan-history")
        self.market = RedisMarketStore(redis)
        self.meters = RedisMeterStore(redis)
        self.openadr = RedisOpenAdrStore(redis)
        self.plans = RedisPlanStore(redis)
        self.prices = RedisPriceStore(redis)
        self.renames = RedisRenameStore(redis)
        self.replicas = RedisReplicaStore(redis)
        self.sessions = RedisSessionStore(redis)
        self.sign_ins = RedisSignInStore(redis)
        self.snapshot = RedisSnapshot(redis)
        self.stations = RedisStationStore(redis)
        self.tags = RedisTagStore(redis)
        self.terms = RedisTermsStore(redis)
        self.transactions = RedisTransactionStore(redis)

    @classmethod
    def at(
        cls,
        url: str,
        settings: Settings,
        now: Callable[[], float] = time.time,
        shared_password: str | None = None,
    ) -> Self:
        """It connects at first use."""
        return cls(connect(url, shared_password), settings, now)

    def close(self) -> None:
        self._redis.close()
        if self._records:
            self._records.database.close()

    def check_format(self) -> None:
        check_format(self._redis)

    @property
    def records(self) -> "Records":
        """Only the console and the commands use them. The first use migrates what needs it."""
        with self._opening:
            if self._records is None:
                records = self.unopened_records()
                records.open()
                self._records = records
            return self._records

    def unopened_records(self) -> "Records":
        from wattherd.storage.records import Records  # SQLAlchemy is slow to import.

        return Records(self._redis, self.settings)

    def ping_database(self) -> None:
        with closing(self.unopened_records().database) as database:
            database.ping()

    def erasure_lock(self) -> AbstractContextManager[None]:
        """Held while an erasure rewrites Redis and the archive, and while they are backed up."""
        return locked(self.settings.archive_folder)

    @property
    def archive(self) -> "ParquetArchive":
        from wattherd.storage.archive import ParquetArchive  # Polars is slow to import.

        return ParquetArchive(self.settings.archive_folder)

    def purge_old_values(self) -> None:
        """Redis's log holds them until it is rewritten. A managed server may refuse to."""
        with suppress(ResponseError):
            if self._redis.info("persistence")["aof_enabled"]:
                self._redis.bgrewriteaof()

    def wait_until_loaded(self) -> None:
        """A Redis that has just started listens before it has read its data."""
        while True:
            with suppress(BusyLoadingError):
                return self.ping()
            time.sleep(0.05)

    def ping(self) -> None:
        self._redis.ping()

    def live_area(self, area: str, chargers: Mapping[str, Charger] = {}) -> RedisLiveArea:
        return RedisLiveArea(self._redis, area, chargers)

    def session_index(self) -> RedisSessionIndex:
        return RedisSessionIndex(self._redis)

    def leases(self, role: str, of: Literal["areas", "portfolios"] = "areas") -> Leases:
        return Leases(self._redis, role, area_key if of == "areas" else portfolio_key)
