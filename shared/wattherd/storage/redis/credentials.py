"""The projection of how each OCPP charger proves who it is, and of its quirks."""

from redis import Redis

from wattherd.domain.credentials import Access
from wattherd.storage.redis.keys import fleet_key

ACCESS = fleet_key("ocpp", "access")
HIGHEST = fleet_key("ocpp", "highest-profile")


class RedisCredentialStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def get(self, charger: str) -> Access | None:
        """Its profile is the highest that the charger has used since it was last put."""
        with self._redis.pipeline(transaction=False) as reads:
            text, highest = reads.hget(ACCESS, charger).zscore(HIGHEST, charger).execute()
        if text is None:
            return None
        access = Access.model_validate_json(text)
        if highest and highest > access.security_profile:
            return access.model_copy(update={"security_profile": int(highest)})
        return access

    def exist(self) -> bool:
        return bool(self._redis.exists(ACCESS))

    def upgrade(self, charger: str, security_profile: int) -> None:
        self._redis.zadd(HIGHEST, {charger: security_profile}, gt=True)
