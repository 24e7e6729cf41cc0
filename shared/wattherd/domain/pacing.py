"""How services pace their work. It comes with the clock, so none asks what kind that is."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Pacing:
    """The defaults are those of a live system."""

    round_budget_s: float = 0.001
    """After this the dispatcher reads new messages, so a plug-in never queues behind its rounds."""
    round_delay_s: float = 0.5
    """After a decision, the dispatcher collects new plans and acknowledgements for this long."""
    fleet_poll_s: float = 0.1
    """The dispatcher reads the fleet and its leases at most this often."""
    announcement_gap_s: float = 3.0
    """Ingest announces an area's routine messages at most this often."""
    planning_budget_s: float = 2.0
    """Areas still due after this wait for the optimizer's next step, so leases and bids go on."""
    longest_rest_s: float = 60.0
    """The longest that the console's background work pauses after a costly pass."""
    silent_after_s: float | None = 15.0
    """A service with no heartbeat for this long is reported as stopped. None: never."""
    proofs_per_wait: int = 10
    """How often an idle connector is reported in each start wait, since reports may be lost."""
    in_turns: bool = False
    """Services step when a coordinator tells them, each through one connection to the broker."""
    simulated_tick_s: float | None = 1.0
    """How often simulated cars adjust their power. None: twice in each guard time."""
    price_repeat_s: float = 15.0
    """How often, in real time, the simulated exchange repeats its prices."""
