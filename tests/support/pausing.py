"""Runs `wattherd` so that a replica is paused at the worst moment: decided, but not yet stored.

The first to write a KIND of key while `pause-KIND` lies beside the config leaves its pid in
`paused-KIND`, and stops itself. Once it is continued, `stored-KIND` gets the store's answer.
"""

import os
import runpy
import signal
import sys
from pathlib import Path

from wattherd.storage.redis import leases

FOLDER = Path(sys.argv[sys.argv.index("--config") + 1]).parent
write = leases.Leases.write


def is_to_pause(kind):
    try:
        (FOLDER / f"pause-{kind}").unlink()
    except FileNotFoundError:
        return False
    return True


def pausing_write(self, name, key, fields, remove=()):
    kind = key.rpartition(":")[2]
    if not (fields and is_to_pause(kind)):
        return write(self, name, key, fields, remove)
    (FOLDER / f"paused-{kind}").write_text(str(os.getpid()))
    os.kill(os.getpid(), signal.SIGSTOP)
    stored = write(self, name, key, fields, remove)
    (FOLDER / f"stored-{kind}").write_text(str(stored))
    return stored


leases.Leases.write = pausing_write
leases.DEAD_AFTER_S = 2.0
runpy.run_module("wattherd", run_name="__main__")
