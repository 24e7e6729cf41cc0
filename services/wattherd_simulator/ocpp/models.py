"""The ways in which simulated chargers differ, each as some real firmware does."""

from dataclasses import dataclass

MAX_STACK_LEVEL = 2
"""As they state it. They take a profile at this level, and lose it when they reboot."""


@dataclass(frozen=True)
class Model:
    rate_unit: str = "A"
    counts_from_0: bool = False
    """Its readings are of the session, while its start and stop give the lifetime register."""
    repeats_begin: bool = False
    """It repeats the start's reading beside each new one."""
    leftover_level: int | None = None
    """An earlier back office has left a default profile of 32 A there."""

    @classmethod
    def numbered(cls, index: int, *, direct_current: bool) -> "Model":
        return cls(
            rate_unit="W" if index % 3 == 2 or direct_current else "A",
            counts_from_0=index % 5 == 4,
            repeats_begin=index % 5 == 1,
            leftover_level=(None, MAX_STACK_LEVEL, MAX_STACK_LEVEL - 1)[index // 2 % 3],
        )

    @property
    def name(self) -> str:
        return f"Simulated {self.rate_unit}"
