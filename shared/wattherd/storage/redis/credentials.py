"""How each OCPP charger proves who it is, and the quirks that the operator gave it."""

from redis import Redis

from wattherd.domain.credentials import Access
from wattherd.storage.redis.keys import fleet_key

_ACCESS = fleet_key("ocpp", "access")
_HIGHEST = fleet_key("ocpp", "highest-profile")


class RedisCredentialStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def get(self, charger: str) -> Access | None:
        """Its profile is the highest that the charger has used since it was last put."""
        with self._redis.pipeline(transaction=False) as reads:
            text, highest = reads.hget(_ACCESS, charger).zscore(_HIGHEST, charger).execute()
        if text is None:
            return None
        access = Access.model_validate_json(text)
        if highest and highest > access.security_profile:
            return access.model_copy(update={"security_profile": int(highest)})
        return access

    def exist(self) -> bool:
        return bool(self._redis.exists(_ACCESS))

    def put(self, charger: str, access: Access) -> None:
        with self._redis.pipeline() as transaction:
            transaction.hset(_ACCESS, charger, access.model_dump_json(exclude_unset=True))
            transaction.zrem(_HIGHEST, charger).execute()

    def upgrade(self, charger: str, security_profile: int) -> None:
        self._redis.zadd(_HIGHEST, {charger: security_profile}, gt=True)

    def remove(self, charger: str) -> bool:
        with self._redis.pipeline() as transaction:
            removed, _ = transaction.hdel(_ACCESS, charger).zrem(_HIGHEST, charger).execute()
        return bool(removed)
