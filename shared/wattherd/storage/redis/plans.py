"""Each area's plan in force."""

import zlib
from dataclasses import dataclass

import numpy as np
from pydantic import TypeAdapter
from redis import Redis

from wattherd.control.plan_in_force import PlanBasis, PlanInForce
from wattherd.domain.model import json_reader
from wattherd.domain.plans import AreaPlan
from wattherd.domain.time import Slots
from wattherd.storage.redis.keys import area_key


@dataclass(frozen=True)
class _Header:
    made_at: float
    slots: Slots
    basis: dict[str, PlanBasis]
    shortfall_kwh: list[float]
    reasons: tuple[str, ...]
    total_kw: list[float]
    expected_kw: list[float]
    engine: str
    solve_seconds: float
    method: str
    notes: tuple[str, ...]
    tight: bool = False


_HEADER = TypeAdapter(_Header)
_read_header = json_reader(_HEADER)


def plan_key(area: str) -> str:
    return area_key(area, "plan")


def encode_plan(in_force: PlanInForce) -> dict[str, bytes]:
    """The fields of the hash at `plan_key`."""
    plan = in_force.plan
    header = _Header(
        plan.made_at,
        plan.slots,
        {session: in_force.basis[session] for session in plan.sessions},
        plan.shortfall_kwh.tolist(),
        tuple(map(str, plan.reasons)),
        plan.total_kw.tolist(),
        plan.expected_kw.tolist(),
        plan.engine,
        plan.solve_seconds,
        plan.method,
        plan.notes,
        plan.tight,
    )
    fields = {
        "header": _HEADER.dump_json(header),
        "kw": zlib.compress(plan.kw.astype("<f4").tobytes()),
    }
    return fields | {"checksum": b"%d" % zlib.crc32(fields["header"] + fields["kw"])}


class RedisPlanStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._read: dict[str, tuple[bytes, PlanInForce]] = {}

    def get(self, area: str) -> PlanInForce | None:
        checksum = self._redis.hget(plan_key(area), "checksum")
        if checksum is None:
            return None
        if area not in self._read or self._read[area][0] != checksum:
            checksum, text, kw = self._redis.hmget(plan_key(area), ["checksum", "header", "kw"])
            self._read[area] = checksum, _decode(area, _read_header(text), kw)
        return self._read[area][1]


def _decode(area: str, header: _Header, kw: bytes) -> PlanInForce:
    table = np.frombuffer(zlib.decompress(kw), "<f4").astype(np.float64)
    plan = AreaPlan(
        area=area,
        made_at=header.made_at,
        slots=header.slots,
        sessions=tuple(header.basis),
        kw=table.reshape(len(header.basis), header.slots.count),
        shortfall_kwh=np.array(header.shortfall_kwh),
        reasons=header.reasons,
        total_kw=np.array(header.total_kw),
        expected_kw=np.array(header.expected_kw),
        engine=header.engine,
        solve_seconds=header.solve_seconds,
        method=header.method,
        notes=header.notes,
        tight=header.tight,
    )
    return PlanInForce(plan, header.basis)
