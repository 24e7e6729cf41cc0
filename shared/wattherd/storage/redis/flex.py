"""Each area's flexibility, as the optimizer last worked it out."""

from redis import Redis

from wattherd.domain.flex import AreaFlex
from wattherd.storage.redis.keys import area_key


def flex_key(area: str) -> str:
    return area_key(area, "flex")


def encode_flex(flex: AreaFlex) -> dict[str, str]:
    """The fields of the hash at `flex_key`."""
    return {"json": flex.model_dump_json()}


class RedisFlexStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def get(self, area: str) -> AreaFlex | None:
        """None until the area has been planned. Each offer says when it ends."""
        text = self._redis.hget(flex_key(area), "json")
        return None if text is None else AreaFlex.model_validate_json(text)
