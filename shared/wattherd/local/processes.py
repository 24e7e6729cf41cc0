"""Child processes that never outlive their parent."""

import ctypes
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from wattherd.domain.errors import SetupError

_PR_SET_PDEATHSIG = 1
STOP_TIMEOUT_S = 10.0


class Child:
    """A process whose output goes to `log`, or to our standard error if that is None."""

    def __init__(
        self,
        name: str,
        argv: Sequence[str | Path],
        log: Path | None,
        *,
        environment: Mapping[str, str] | None = None,
        read_stdout: bool = False,
    ) -> None:
        self.name = name
        self._argv, self._log, self._environment = argv, log, environment
        self._read_stdout = read_stdout
        self.start()

    def start(self) -> None:
        """Also starts it again after it has ended."""
        libc = ctypes.CDLL(None) if sys.platform == "linux" else None
        log = self._log.open("ab") if self._log else None
        self.process = subprocess.Popen(
            self._argv,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE if self._read_stdout else log,
            stderr=log,
            env=self._environment,
            # Ctrl-C must reach only the parent, which stops services before their servers.
            start_new_session=True,
            preexec_fn=(lambda: libc.prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)) if libc else None,
        )
        if log:
            log.close()

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    def check(self) -> None:
        if not self.running:
            lines = self._log.read_text(errors="replace").splitlines()[-12:] if self._log else []
            ended = f"{self.name} ended with status {self.process.returncode}"
            raise SetupError("\n".join([ended, *lines]))

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        if self.process.stdout:
            self.process.stdout.close()
