"""The demo at a pace that one can follow, with the console open."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from wattherd.domain.tokens import page_link
from wattherd.local.launcher import Stack
from wattherd.simulation.demo.demo_day import DemoDay
from wattherd.simulation.demo.play import STEP_S, Demo, DemoProgress
from wattherd.storage.store import LiveStore


class WatchedDemo(Demo):
    """`run` returns when the day is over and the user has interrupted it."""

    shows_flexibility = True

    def __init__(
        self, played: DemoDay, folder: Path, protocol: str, speed: float, say: Callable[[str], None]
    ) -> None:
        super().__init__(played, folder, protocol)
        self.services.append("console")
        self._step_wall_s, self._say = STEP_S / speed, say

    def _play(self, stack: Stack, store: LiveStore, watch: Callable[[DemoProgress], None]) -> None:
        console = stack.urls["console"]
        self._say(f"Watch it at {page_link(console['api_url'], 'operator', console['token'])}")
        due = time.monotonic()

        def paced(moment: DemoProgress) -> None:
            nonlocal due
            watch(moment)
            # Hours with no car are not worth waiting for.
            if moment.cars:
                time.sleep(max(0.0, due - time.monotonic()))
            due = time.monotonic() + self._step_wall_s

        super()._play(stack, store, paced)
        with suppress(KeyboardInterrupt):
            self._say("The day is over. The console stays open; Ctrl-C prints the result.")
            while True:
                stack.check()
                time.sleep(0.5)
