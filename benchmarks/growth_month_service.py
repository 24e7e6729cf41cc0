"""Runs `wattherd` for growth_month.py: drivers repeat one week, and SIGUSR1 weighs the heap."""

import ctypes
import gc
import os
import runpy
import signal
import sys
from dataclasses import replace
from datetime import timedelta
from importlib import import_module
from pathlib import Path

from wattherd.domain.time import DAY

# In days. `intake` comes first, since others copy its value as they are imported.
SHORT_RETENTIONS = {
    "intake.REPLAY_DAYS": 6,
    "market.KEEP_DAYS": 9,
    "prices.KEEP_DAYS": 9,
    "history.KEEP_DAYS": 7,
    "meters.KEEP_DAYS": 7,
    "ledger.KEEP_TOTALS_DAYS": 7,
    "stations.KEEP_NOTES_DAYS": 7,
}
REAL_RETENTIONS = "GROWTH_MONTH_REAL_RETENTIONS"
LEAK_BYTES = "GROWTH_MONTH_LEAK_BYTES"


class Mallinfo(ctypes.Structure):
    _fields_ = [
        (name, ctypes.c_size_t)
        for name in (
            *("arena", "ordblks", "smblks", "hblks", "hblkhd"),
            *("usmblks", "fsmblks", "uordblks", "fordblks", "keepcost"),
        )
    ]


def shorten_retentions():
    for path, days in SHORT_RETENTIONS.items():
        name, _, constant = path.partition(".")
        module = import_module(f"wattherd.storage.redis.{name}")
        assert getattr(module, constant) > days, path
        setattr(module, constant, days)


def repeat_one_week():
    from wattherd.simulation import synthetic

    invent = synthetic.drivers

    def drivers(chargers, day, *more):
        weeks = day.toordinal() // 7 - 105_000
        cars = invent(chargers, day - timedelta(weeks=weeks), *more)
        times = ("arrival", "departure", "stated_departure")
        return replace(cars, **{name: getattr(cars, name) + weeks * 7 * DAY for name in times})

    synthetic.drivers = drivers


def leak_in_each_step(size):
    from wattherd.runtime.runner import Runner

    step, lost = Runner._step, []

    def leaking_step(*arguments):
        lost.append(bytes(size))
        return step(*arguments)

    Runner._step = leaking_step


def weigh_on_signal(folder):
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = Mallinfo

    def weigh(*_):
        gc.collect()
        # CPython's cache of 4,096 attribute names takes months to fill here, and looks like a leak.
        sys._clear_type_cache()
        heap, draft = mallinfo(), folder / f"draft-{os.getpid()}"
        draft.write_text(str(heap.uordblks + heap.hblkhd))
        draft.replace(folder / f"heap-{os.getpid()}")

    signal.signal(signal.SIGUSR1, weigh)


if __name__ == "__main__":
    if REAL_RETENTIONS not in os.environ:
        shorten_retentions()
    if size := int(os.environ[LEAK_BYTES]):
        leak_in_each_step(size)
    if "simulator" in sys.argv:
        repeat_one_week()
    weigh_on_signal(Path(sys.argv[sys.argv.index("--config") + 1]).parent)
    runpy.run_module("wattherd", run_name="__main__")
