"""Lets a command that starts processes stop them, however it is told to end."""

import signal
import threading


def stop_on_signals() -> None:
    """Treat SIGTERM and SIGHUP like Ctrl-C."""
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
            signal.signal(number, signal.default_int_handler)
