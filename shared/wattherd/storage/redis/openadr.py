"""Our registration with each OpenADR server."""

from typing import Literal

from pydantic import BaseModel
from redis import Redis

from wattherd.storage.redis.keys import fleet_key


class VenRegistration(BaseModel):
    """What must outlast a restart."""

    format: Literal[1] = 1
    ven_id: str = ""
    registration_id: str = ""
    modifications: dict[str, int] = {}
    """The newest that we have seen of each event that the server lists."""


class RedisOpenAdrStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def get(self, vtn: str) -> VenRegistration:
        return VenRegistration.model_validate_json(
            self._redis.get(fleet_key("openadr", vtn)) or "{}"
        )

    def put(self, vtn: str, registration: VenRegistration) -> None:
        self._redis.set(fleet_key("openadr", vtn), registration.model_dump_json())
