"""The fleet: every area, and changes to it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from wattherd.domain.grid import Area, Charger, Node, Removal


@dataclass(frozen=True, eq=False)
class Fleet:
    areas: dict[str, Area]
    former_area: dict[str, str] = field(default_factory=dict)
    """For each charger that was retired, or moved out of an area."""

    @cached_property
    def area_of(self) -> dict[str, Area]:
        """By charger id."""
        return {charger: area for area in self.areas.values() for charger in area.chargers}

    @cached_property
    def area_of_node(self) -> dict[str, Area]:
        return {node: area for area in self.areas.values() for node in area.nodes}


@dataclass(frozen=True)
class FleetChange:
    """Nodes and chargers to add, or to put in place of those with their ids; and ids to retire."""

    nodes: Sequence[Node] = ()
    chargers: Sequence[Charger] = ()
    retired_nodes: Collection[str] = ()
    retired_chargers: Collection[str] = ()
    """They have left the fuse."""
    removals: Mapping[str, Removal | None] = field(default_factory=dict)
    """Chargers that go out of service and are still on the fuse. None brings one back."""
