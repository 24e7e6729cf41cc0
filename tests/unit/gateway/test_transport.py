"""The transport on a real loopback connection, with each end in turn as the one under test."""

import asyncio
import json
from contextlib import suppress
from types import SimpleNamespace

import pytest
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from wattherd_gateway.transport import peer, rate
from wattherd_gateway.transport.frames import CALL, ERROR, RESULT, Frame, NoAnswerError
from wattherd_gateway.transport.peer import Peer


class End(Peer):
    """Queues every frame that does not answer its own call."""

    def __init__(self, socket, call_timeout_s):
        super().__init__(socket, "CP-1", call_timeout_s)
        self.unmatched = asyncio.Queue()
        self.reading = asyncio.create_task(self._read())

    async def _read(self):
        async def handle(frame):
            if not self.match(frame):
                self.unmatched.put_nowait(frame)

        with suppress(ConnectionClosed):
            await self.receive(handle)

    def ask(self, id, *, urgent=False):
        return asyncio.create_task(self.exchange(Frame.of(CALL, id, "Reset", {}), urgent=urgent))

    async def next_id(self):
        return (await self.unmatched.get()).item(1)


@pytest.fixture(params=["server", "client"])
def on_a_pair(request):
    """Runs `scenario(near, far)`, with `near` on the server's socket or on the client's."""

    async def run(scenario, call_timeout_s):
        accepted = asyncio.Queue()

        async def accept(socket):
            accepted.put_nowait(socket)
            await socket.wait_closed()

        async with asyncio.timeout(30), serve(accept, "127.0.0.1", 0) as server:
            url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            async with connect(url, proxy=None) as client:
                ends = [End(socket, call_timeout_s) for socket in (await accepted.get(), client)]
                await scenario(*(ends if request.param == "server" else ends[::-1]))
            await asyncio.gather(*(end.reading for end in ends))

    return lambda scenario, call_timeout_s=3600: asyncio.run(run(scenario, call_timeout_s))


@pytest.mark.parametrize("answer", [[RESULT, "a", {"x": 1}], [ERROR, "a", "NotSupported", "", {}]])
def test_a_call_gets_the_answer_with_its_id(on_a_pair, answer):
    async def scenario(near, far):
        asked = near.ask("a")
        assert (await far.unmatched.get()).items == [CALL, "a", "Reset", {}]
        for items in ([RESULT, "other", {}], [CALL, "a", "Heartbeat", {}], answer, answer):
            await far.send(Frame.of(*items))
        assert (await asked).items == answer
        assert [await near.next_id() for _ in range(3)] == ["other", "a", "a"]

    on_a_pair(scenario)


@pytest.mark.parametrize(
    "data",
    [b'[2, 7, "MakeCoffee", {"l": 0.10}]', '[9,"é"]'.encode(), b"[3]", b"{", b"", b"[" * 5000],
    ids=lambda data: repr(data[:10]),
)
def test_any_frame_can_be_relayed_unchanged(on_a_pair, data):
    async def scenario(near, far):
        await far.send(Frame.read(data))
        await near.send(await near.unmatched.get())
        assert (await far.unmatched.get()).data == data

    on_a_pair(scenario)


def test_calls_go_one_at_a_time_and_urgent_ones_first(on_a_pair):
    async def scenario(near, far):
        asked = [near.ask("first"), near.ask("second"), near.ask("limit", urgent=True)]
        for id in ("first", "limit", "second"):
            assert await far.next_id() == id
            await far.ping()  # A round trip, in which a further call would have arrived.
            assert far.unmatched.empty()
            await far.send(Frame.of(RESULT, id, {}))
        assert [a.item(1) for a in await asyncio.gather(*asked)] == ["first", "second", "limit"]

    on_a_pair(scenario)


def test_both_ends_can_have_a_call_open(on_a_pair):
    async def scenario(near, far):
        asked = near.ask("n"), far.ask("f")
        for end in (near, far):
            await end.send(Frame.of(RESULT, await end.next_id(), {}))
        assert [answer.item(1) for answer in await asyncio.gather(*asked)] == ["n", "f"]

    on_a_pair(scenario)


def test_an_unanswered_call_gives_way_to_an_urgent_one(on_a_pair, monkeypatch):
    monkeypatch.setattr(peer, "GIVE_WAY_S", 0.01)

    async def scenario(near, far):
        slow = near.ask("slow")
        await far.next_id()
        limit = near.ask("limit", urgent=True)
        await far.send(Frame.of(RESULT, await far.next_id(), {}))
        assert (await limit).item(1) == "limit"
        with pytest.raises(NoAnswerError):
            await slow

    on_a_pair(scenario)


def test_a_late_answer_is_not_taken_for_the_next_call_s(on_a_pair):
    async def scenario(near, far):
        with pytest.raises(NoAnswerError, match="no answer to Reset"):
            await near.ask("late")
        await far.send(Frame.of(RESULT, await far.next_id(), {}))
        with pytest.raises(NoAnswerError):
            await near.ask("next")
        assert await near.next_id() == "late"

    on_a_pair(scenario, call_timeout_s=0.05)


def test_closing_fails_the_open_call_and_ends_background_work(on_a_pair):
    async def scenario(near, far):
        never = asyncio.get_running_loop().create_future()

        async def work():
            await never

        near.spawn(work())
        asked = near.ask("a")
        await far.next_id()
        near.close()
        with pytest.raises(NoAnswerError, match="closed"):
            await asked
        await far.reading
        assert never.cancelled()

    on_a_pair(scenario)


def test_padding_and_bad_utf_8_do_not_make_a_frame_unreadable():
    data = b'\xef\xbb\xbf[2,"1","Authorize",{"idTag":"\xff\n"}]\x00'
    assert Frame.read(data).items == [CALL, "1", "Authorize", {"idTag": "\ufffd\n"}]
    assert Frame.read(json.dumps([2, None, "Authorize", {}]).encode()).items == []


def test_frames_are_delayed_only_after_a_burst_and_large_ones_count_more(monkeypatch):
    monkeypatch.setattr(rate, "time", SimpleNamespace(monotonic=lambda: 0.0))
    limit = rate.RateLimit(2)
    assert [limit.delay_s(100) for _ in range(21)] == [0] * 20 + [0.5]
    assert limit.delay_s(3 * rate.BYTES_PER_FRAME) == 2.5
