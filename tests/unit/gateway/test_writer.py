"""A charger is never allowed more than was commanded, after any frame."""

import asyncio
from types import SimpleNamespace

import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.support.gateway_bench import T0
from wattherd.domain.grid import Charger
from wattherd.domain.pacing import Pacing
from wattherd.domain.settings import Settings
from wattherd.domain.settings.ocpp import Quirks
from wattherd.domain.stations import Learned, StationRecord
from wattherd.messaging.payloads import Command
from wattherd.runtime.clock import SteppedClock
from wattherd.runtime.service import Context
from wattherd.storage.redis.connection import connect
from wattherd.storage.store import LiveStore
from wattherd_gateway.charging.writer import ProfileRefusedError, Writer
from wattherd_gateway.csms.sessions import new_transaction
from wattherd_gateway.csms.v2 import V2
from wattherd_gateway.hub import Hub
from wattherd_gateway.station import Station
from wattherd_simulator.ocpp.profiles import HeldProfile, ProfileStack

BIDIRECTIONAL = {"max_discharge_kw": 11}


levels_kw = st.one_of(st.just(0.0), st.floats(0, 11.04), st.floats(-11, 11))
commands = st.fixed_dictionaries(
    {
        "after_s": st.floats(0, 900),
        "lasts_s": st.floats(2, 1800),
        "session": st.sampled_from(["t", "t", "t", None]),
        "periods": st.lists(st.tuples(st.floats(0, 1800), levels_kw), min_size=1, max_size=5),
        "reconnects": st.booleans(),
        "fallback_kw": st.sampled_from([0, 4.14, 7.0, 11.04]),
    }
)


def commanded_kw(command, times):
    """The native protocol's meaning, for the session `t`, which began at T0."""
    if command.session is None:
        return np.where(times >= T0 + command.start_wait_s, command.fallback_kw, 0)
    kw = np.full(len(times), command.schedule[0].limit_kw)
    for period in command.schedule[1:]:
        kw[times >= period.start] = period.limit_kw
    return np.where(times >= command.expires_at, command.fallback_kw, kw)


@settings(max_examples=120, phases=[Phase.generate])
@given(
    st.lists(commands, min_size=1, max_size=6),
    st.sampled_from(["A", "W"]),
    st.sampled_from([None, 2, 3]),
    st.sampled_from([0, 2]),
    st.sampled_from(["absolute", "relative"]),
)
def test_after_every_frame_the_charger_is_under_the_ceiling(drawn, unit, periods, level, kind):
    """Wherever the link dies, what is allowed is under the last accepted command or a later one."""
    clock, stacks = SteppedClock(T0, Pacing()), [ProfileStack()]

    async def call(action, payload):
        if action == "SetChargingProfile":
            stacks.append(stacks[-1].setting(HeldProfile.read(1, payload["chargingProfile"])))
        else:
            stacks.append(stacks[-1].cleared(payload))
        return {"status": "Accepted"}

    hub = Hub(
        Context(LiveStore(connect("redis://unused"), Settings()), clock, lambda message: None)
    )
    station = Station(Charger(id="c", node="n", **BIDIRECTIONAL), Quirks(profile_kind=kind), hub)
    learned = Learned(
        rate_units=(unit,), max_periods=periods, max_stack_level=level, lapses_offline=True
    )
    station.restore(StationRecord(learned=learned))
    connector = station.connector(1)
    connector.attach(new_transaction("t", 1, "", T0, None), fresh=True)
    writer = Writer(V2(SimpleNamespace(call=call, version="2.1"), station, None, None), connector)

    counted = []
    for seq, c in enumerate(drawn):
        now = clock.instant = clock.instant + c["after_s"]
        steps = [{"start": now + s, "limit_kw": kw} for s, kw in sorted(c["periods"])]
        command = Command(
            connector=1, session=c["session"], epoch=1, seq=seq, expires_at=now + c["lasts_s"],
            schedule=steps, fallback_kw=c["fallback_kw"], start_wait_s=600, phases=3, voltage_v=230,
        )  # fmt: skip
        times = now + np.arange(0, 2500, 0.7)
        if c["reconnects"]:
            writer.forget()
        before, accepted = len(stacks), True
        try:
            asyncio.run(writer.apply(command))
        except ProfileRefusedError:
            accepted = False
        wanted_kw = commanded_kw(command, times)
        if counted:
            ceiling_kw = np.max([commanded_kw(old, times) for old in (*counted, command)], axis=0)
            for stack in stacks[before:]:
                for held in (stack, stack.offline_from(now)):
                    allowed_kw = 3 * held.kw_per_phase(1, "t", T0, times, 230, 3)[0]
                    assert (allowed_kw <= np.maximum(ceiling_kw, 0) + 1e-6).all()
        if accepted:
            allowed_kw = 3 * stacks[-1].kw_per_phase(1, "t", T0, times, 230, 3)[0]
            assert (allowed_kw <= np.maximum(wanted_kw, 0) + 1e-6).all()
            assert (allowed_kw >= np.minimum(wanted_kw, 0) - 1e-6).all()
            assert ((allowed_kw == 0) | (abs(allowed_kw) >= 4.14 - 1e-6)).all()
        counted = [command] if accepted else counted and [*counted, command]
