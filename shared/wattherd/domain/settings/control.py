"""The timing of the safety rule."""

from typing import Self

from pydantic import model_validator

from wattherd.domain.model import NonNegative, Positive, Strict


class ControlSettings(Strict):
    """The `[control]` table."""

    command_lifetime_s: Positive = 1800.0
    """How long a command lasts. Longer means fewer writes to chargers, and a longer pause after an
    outage."""
    start_wait_s: Positive = 600.0
    """How long a new session waits at 0 for its first command."""
    guard_s: Positive = 10.0
    """At least a charger's clock error plus the time that a car takes to ramp down."""
    renew_before_s: Positive = 90.0
    """How long before it expires a command is renewed."""
    ack_timeout_s: Positive = 30.0
    """After this, an unacknowledged command is resent and its charger counts as out of reach."""
    deadband_kw: NonNegative = 0.3
    """Smaller changes in the requested power are not sent."""
    rotation_s: NonNegative = 900.0
    """How much more urgent a paused car must be to take a charging car's place."""

    @model_validator(mode="after")
    def _leaves_time_to_renew(self) -> Self:
        needed_s = 2 * self.renew_before_s + 6 * self.guard_s
        if self.start_wait_s < needed_s:
            raise ValueError(
                f"start_wait_s must be at least 2 × renew_before_s + 6 × guard_s = {needed_s:g}"
            )
        if self.command_lifetime_s < self.start_wait_s:
            raise ValueError("command_lifetime_s must be at least start_wait_s")
        if self.renew_before_s < 2 * self.guard_s or self.guard_s > 300:
            raise ValueError("guard_s must be at most 300, and at most half of renew_before_s")
        if self.command_lifetime_s > 2000 * self.guard_s:
            raise ValueError("command_lifetime_s must be at most 2000 × guard_s")
        return self
