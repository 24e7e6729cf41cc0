"""Each area's flexibility, as the optimizer last worked it out."""

from redis import Redis

from wattherd.domain.flex import AreaFlex
from wattherd.storage.redis.keys import area_key
from wattherd.storage.redis.leases import Leases


class RedisFlexStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def get(self, area: str) -> AreaFlex | None:
        """None until the area has been planned. Each offer says when it ends."""
        text = self._redis.hget(area_key(area, "flex"), "json")
        return None if text is None else AreaFlex.model_validate_json(text)

    def put(self, flex: AreaFlex, leases: Leases) -> bool:
        """False if the area is no longer ours."""
        return leases.write(
            flex.area, area_key(flex.area, "flex"), {"json": flex.model_dump_json()}
        )
