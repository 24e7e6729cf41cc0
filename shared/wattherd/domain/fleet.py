"""The fleet: every area, and changes to it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from wattherd.domain.errors import NotFoundError
from wattherd.domain.grid import Area, Charger, Node, Removal, build_areas
from wattherd.domain.settings import Settings


@dataclass(frozen=True, eq=False)
class Fleet:
    areas: dict[str, Area]
    former_area: dict[str, str] = field(default_factory=dict)
    """For each charger that was retired, or moved out of an area."""
    version: int = 0
    """Of the register that it was built from."""

    @cached_property
    def area_of(self) -> dict[str, Area]:
        """By charger id."""
        return {charger: area for area in self.areas.values() for charger in area.chargers}

    @cached_property
    def area_of_node(self) -> dict[str, Area]:
        return {node: area for area in self.areas.values() for node in area.nodes}

    @cached_property
    def chargers(self) -> dict[str, Charger]:
        """In order of id."""
        return {id: self.area_of[id].chargers[id] for id in sorted(self.area_of)}

    @cached_property
    def nodes(self) -> dict[str, Node]:
        return {id: area.nodes[id] for id, area in self.area_of_node.items()}

    def charger(self, id: str) -> Charger:
        if id not in self.area_of:
            raise NotFoundError(f"charger {id[:200]!r}", "chargers")
        return self.area_of[id].chargers[id]

    def node(self, id: str) -> Node:
        if id not in self.nodes:
            raise NotFoundError(f"node {id[:200]!r}", "sites")
        return self.nodes[id]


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


@dataclass(frozen=True)
class FleetRegister:
    """What was added to the config file's fleet while running."""

    nodes: Sequence[Node]
    chargers: Sequence[Charger]
    removals: Mapping[str, Removal]

    def areas(self, settings: Settings, change: FleetChange) -> dict[str, Area]:
        """After `change`. Where an id is also in the config file, the file wins."""
        nodes = {n.id: n for n in (*settings.nodes, *self.nodes, *settings.nodes, *change.nodes)}
        every = (*settings.chargers, *self.chargers, *settings.chargers, *change.chargers)
        chargers = {charger.id: charger for charger in every}
        for id, how in {**self.removals, **change.removals}.items():
            if id in chargers:
                chargers[id] = chargers[id].model_copy(update={"removal": how})
        return build_areas(
            (node for id, node in nodes.items() if id not in change.retired_nodes),
            (charger for id, charger in chargers.items() if id not in change.retired_chargers),
            settings.timezone,
        )
