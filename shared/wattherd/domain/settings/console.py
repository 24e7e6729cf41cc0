"""The HTTP API and its pages."""

from wattherd.domain.model import Strict
from wattherd.domain.settings.servers import Port


class ConsoleSettings(Strict):
    """The `[console]` table."""

    host: str = "127.0.0.1"
    port: Port = 0
