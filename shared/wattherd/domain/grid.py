"""The grid tree: areas, the nodes below them, and chargers."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, floor, sqrt
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.errors import InputError
from wattherd.domain.ids import connector_id
from wattherd.domain.model import Identifier, Instant, NonNegative, Positive, Strict
from wattherd.domain.needs import NeedDefaults
from wattherd.domain.time import local_hours

Phase = Literal["L1", "L2", "L3"]
PHASES: tuple[Phase, ...] = ("L1", "L2", "L3")
MINIMUM_AC_A = 6.0
USUAL_V = 230.0
HIGHEST_PHASE_V = 350.0
HIGHEST_KW, HIGHEST_DC_KW = 1000.0, 3750.0
"""The second is the Megawatt Charging System's. The least rating in watts, 1380, is between."""
Removal = Literal["shut", "handed-back"]


def _whole_day(values: float | tuple[float, ...]) -> float | tuple[float, ...]:
    if isinstance(values, tuple) and len(values) not in (24, 48, 96):
        raise ValueError(f"a daily profile has 24, 48 or 96 values, not {len(values)}")
    return values


DailyProfile = Annotated[NonNegative | tuple[NonNegative, ...], AfterValidator(_whole_day)]
"""One value, or a local day's worth that repeats."""


def profile_at(profile: float | tuple[float, ...], instants: Floats, timezone: str) -> Floats:
    if not isinstance(profile, tuple):
        return np.full(len(instants), profile, dtype=np.float64)
    index = (local_hours(instants, timezone) * len(profile) / 24 + 1e-9).astype(np.int64)
    return np.asarray(profile, dtype=np.float64)[index]


class Node(Strict):
    """An area (no parent), a site or a circuit. Limits are on the whole load, base included."""

    id: Identifier
    """Its name."""
    parent: Identifier | None = None
    """The node above it. An area has none."""
    portfolio: Identifier | None = None
    """For an area: whose prices and position it shares. Default: the first portfolio."""
    voltage_v: Positive | None = None
    """For an area: phase to neutral, or between lines where there is no neutral."""
    neutral: bool | None = None
    """For an area. Default: true, unless a one-phase charger sits between two lines at 230 V."""
    limit_kw: NonNegative | None = None
    """A hard limit, in both directions."""
    limit_a: NonNegative | None = None
    """A hard limit on each phase."""
    export_limit_kw: NonNegative | None = None
    """A hard limit on discharge plus solar."""
    soft_limit_kw: DailyProfile | None = None
    """A daily profile that plans exceed only at a price."""
    soft_penalty_per_mwh: NonNegative = 100.0
    """The price of exceeding the soft limit."""
    base_load_kw: DailyProfile = 0.0
    """A daily profile of the most that other loads draw here, beyond those declared on the nodes
    below. It is taken as even over the phases."""
    base_load_a: NonNegative | None = None
    """The most that other loads draw on any one phase."""
    lends: bool = False
    """Give chargers the headroom that this node's live meter shows."""
    solar_kw: DailyProfile = 0.0
    """A daily profile of generation. It steers plans, and adds no headroom under a hard limit."""
    needs: NeedDefaults | None = None
    """The keys of `[needs]` that differ for the chargers below this node."""

    @property
    def has_base_load(self) -> bool:
        return bool(self.base_load_kw or self.base_load_a)


class TemporaryLimit(Strict):
    """A further hard limit on a node's whole load, for a time."""

    id: Identifier
    node: Identifier
    start: Instant
    end: Instant
    limit_kw: NonNegative
    whole_load: bool = True
    """If not, it is on the chargers alone."""

    @model_validator(mode="after")
    def _ends_after_start(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end must be after start")
        return self


class Charger(Strict):
    """A charger and its place. Ratings are for each connector."""

    id: Identifier
    """The id that the charger uses."""
    node: Identifier
    """The node that it is on."""
    connectors: Annotated[int, Field(ge=1, le=64)] = 1
    """How many connectors it has."""
    max_kw: Positive = 11.04
    """Each connector's rating."""
    phases: Literal[1, 2, 3] = 3
    """How many phases it is connected to."""
    wiring: tuple[Phase, ...] | None = None
    """The grid phase on each of the charger's own, in order. Unknown counts on every phase.
    A one-phase charger that sits between two lines names both."""
    voltage_v: Positive = USUAL_V
    """On each of its phases. Default: what its area's supply gives."""
    min_a: NonNegative = MINIMUM_AC_A
    """The least current that it can offer; 0 for DC."""
    max_discharge_kw: NonNegative = 0.0
    """For a bidirectional charger: its highest discharge."""
    fallback_kw: NonNegative | None = None
    """What it may draw with no command: 0, or at least its minimum. Default: derived from the
    limits above it."""
    never_pause: bool = False
    """Hold the minimum current between planned slots, for cars that sleep through a pause."""
    removal: SkipJsonSchema[Removal | None] = Field(None, exclude=True)
    """Set by the fleet's store, from its removal until it has left the fuse."""
    has_neutral: SkipJsonSchema[bool] = Field(True, exclude=True)
    """Set by its area."""

    @property
    def between_lines(self) -> bool:
        return self.phases == 1 and len(self.wiring or ()) == 2

    @property
    def min_kw(self) -> float:
        return self.least_kw(None)

    @property
    def absurd_rating(self) -> str | None:
        """Why no charger is rated so. It is no validator, so that what is stored still opens."""
        kw = max(self.max_kw, self.max_discharge_kw)
        if kw <= (HIGHEST_KW if self.min_a else HIGHEST_DC_KW):
            return None
        unless = " unless it is DC, with a least current of 0" * (kw <= HIGHEST_DC_KW)
        return (
            f"charger {self.id!r} cannot be rated {kw:g} kW{unless}; {kw:g} W is {kw / 1000:g} kW"
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        lines = self.phases + self.between_lines
        if self.wiring is not None and not len(self.wiring) == len(set(self.wiring)) == lines:
            raise ValueError(f"charger {self.id!r}: wiring must name {lines} distinct phases")
        if self.max_kw < self.min_kw - 1e-9:
            raise ValueError(
                f"charger {self.id!r}: max_kw is below {self.min_kw:g} kW, "
                f"which is {self.min_a:g} A on {self.phases} phases"
            )
        if self.fallback_kw and not self.min_kw - 1e-9 <= self.fallback_kw <= self.max_kw:
            raise ValueError(
                f"charger {self.id!r}: fallback_kw must be 0, or {self.min_kw:g} to {self.max_kw:g}"
            )
        return self

    def lines(self, phases: int | None = None) -> tuple[Phase, ...]:
        """Those that a car on its first `phases` may load."""
        if self.wiring is None:
            return PHASES
        return self.wiring if self.between_lines else self.wiring[: phases or self.phases]

    def amps_per_kw(self, phases: int | None = None) -> tuple[float, float, float]:
        """The current on L1, L2 and L3 for each kW drawn on the charger's first `phases`."""
        return amps_per_kw(self.lines(phases), self.voltage_v, phases or self.phases)

    @property
    def max_a(self) -> float:
        return self.max_kw * 1000 / (self.voltage_v * self.phases)

    def least_a(self, car_min_a: float = 0.0) -> float:
        """The minimum, raised for a car that needs more as far as the rating allows."""
        if not self.min_a or car_min_a <= self.min_a:
            return self.min_a
        return max(self.min_a, min(ceil(car_min_a), floor(self.max_a + 1e-6)))

    def least_kw(self, phases: int | None, car_min_a: float = 0.0) -> float:
        """The minimum for a car that uses only `phases`; None for all."""
        return round(self.least_a(car_min_a) * self.voltage_v * (phases or self.phases) / 1000, 6)

    def most_kw(self, phases: int | None, *car_kw: float | None) -> float:
        """A car's highest power here, given the phases that it uses and its own known limits."""
        offered_kw = self.max_kw * phases / self.phases if phases else self.max_kw
        return min([offered_kw, *filter(None, car_kw)])


def amps_per_kw(
    loaded: tuple[Phase, ...], voltage_v: float, phases: int
) -> tuple[float, float, float]:
    amps = 1000 / (voltage_v * phases)
    return (amps * ("L1" in loaded), amps * ("L2" in loaded), amps * ("L3" in loaded))


@dataclass(frozen=True)
class Connector:
    id: str
    charger: Charger
    number: int


@dataclass(frozen=True, eq=False)
class Area:
    """One tree. `nodes` lists parents before their children, so the root is first."""

    nodes: dict[str, Node]
    chargers: dict[str, Charger]
    timezone: str = "UTC"
    voltage_v: float = USUAL_V
    """To the star point."""
    neutral: bool = True

    @property
    def root(self) -> Node:
        return next(iter(self.nodes.values()))

    @property
    def id(self) -> str:
        return self.root.id

    @property
    def kw_per_amp(self) -> float:
        """For a load that is even over the three phases."""
        return 3 * self.voltage_v / 1000

    @cached_property
    def connectors(self) -> dict[str, Connector]:
        every = (
            Connector(connector_id(charger.id, number), charger, number)
            for charger in self.chargers.values()
            for number in range(1, charger.connectors + 1)
        )
        return {connector.id: connector for connector in every}

    def supplying(self, charger: Charger) -> Charger:
        """The charger at this supply's voltage, unless it states its own."""
        if not self.neutral and charger.phases == 1 and len(charger.wiring or ()) == 1:
            raise InputError(
                f"charger {charger.id!r}: {self.id!r} has no neutral, so its wiring names two lines"
            )
        across = charger.between_lines or (charger.phases == 1 and not self.neutral)
        voltage_v = round(self.voltage_v * (sqrt(3) if across else 1), 1)
        if "voltage_v" in charger.model_fields_set:
            voltage_v = charger.voltage_v
        if (voltage_v, self.neutral) == (charger.voltage_v, charger.has_neutral):
            return charger
        supplied = charger.model_copy(update={"voltage_v": voltage_v, "has_neutral": self.neutral})
        supplied.model_fields_set.intersection_update(charger.model_fields_set)
        return supplied

    def path(self, node: str) -> list[str]:
        """`node` and the nodes above it, up to the root."""
        path = [node]
        while (parent := self.nodes[path[-1]].parent) is not None:
            path.append(parent)
        return path

    def quarter_of_day(self, instants: Floats) -> Ints:
        return (local_hours(instants, self.timezone) * 4 + 1e-9).astype(np.int64)

    def summed_up(
        self, own: Callable[[Node], Floats], known: Mapping[str, Floats] = {}
    ) -> dict[str, Floats]:
        """Each node's figure with those below it. A `known` total holds wherever it is not NaN."""
        total = {id: own(node) for id, node in self.nodes.items()}
        for id, node in reversed(self.nodes.items()):
            if id in known:
                total[id] = np.where(np.isnan(known[id]), total[id], known[id])
            if node.parent is not None:
                total[node.parent] = total[node.parent] + total[id]
        return total


def build_areas(
    nodes: Iterable[Node], chargers: Iterable[Charger], timezone: str = "UTC"
) -> dict[str, Area]:
    """Sort nodes and chargers into areas, and refuse what is not a tree."""
    by_id: dict[str, Node] = {}
    children: dict[str | None, list[Node]] = {}
    for node in nodes:
        if by_id.setdefault(node.id, node) is not node:
            raise InputError(f"node {node.id!r} is defined twice")
        children.setdefault(node.parent, []).append(node)

    areas: dict[str, Area] = {}
    area_of: dict[str, Area] = {}
    for root in children.get(None, []):
        ordered = [root]
        for node in ordered:
            ordered.extend(children.get(node.id, []))
        areas[root.id] = Area({node.id: node for node in ordered}, {}, timezone)
        area_of.update(dict.fromkeys(areas[root.id].nodes, areas[root.id]))
    for node in by_id.values():
        if node.parent is not None and node.parent not in by_id:
            raise InputError(f"node {node.id!r} has the unknown parent {node.parent!r}")
    if stranded := sorted(by_id.keys() - area_of.keys()):
        raise InputError(f"node {stranded[0]!r} is on or below a loop of parents")
    _place(chargers, area_of)
    return {id: _supplied(area) for id, area in areas.items()}


def _supplied(area: Area) -> Area:
    """The area at its supply's voltage, and so each charger that states none of its own."""
    root, chargers = area.root, area.chargers.values()
    for node in area.nodes.values():
        if node.parent and (node.voltage_v, node.neutral) != (None, None):
            raise InputError(f"node {node.id!r} has a parent; only an area states its supply")
    # Where it is not stated, the lowest is the safe guess: it makes the most current of a load.
    neutral = root.neutral
    own_voltages = (c.voltage_v for c in chargers if c.min_a and neutral is not False)
    stated_v = root.voltage_v or min([USUAL_V, *own_voltages])
    if neutral is None:
        neutral = stated_v < 150 or not any(charger.between_lines for charger in chargers)
    if neutral and stated_v > HIGHEST_PHASE_V:
        raise InputError(
            f"area {root.id!r}: voltage_v is from phase to neutral, so for {stated_v:g} V between "
            f"lines write {stated_v / sqrt(3):.0f}"
        )
    area = replace(area, voltage_v=stated_v if neutral else stated_v / sqrt(3), neutral=neutral)
    return replace(area, chargers={charger.id: area.supplying(charger) for charger in chargers})


def _place(chargers: Iterable[Charger], area_of: dict[str, Area]) -> None:
    placed: set[str] = set()
    for charger in chargers:
        if charger.id in placed:
            raise InputError(f"charger {charger.id!r} is defined twice")
        if charger.node not in area_of:
            raise InputError(f"charger {charger.id!r} is on the unknown node {charger.node!r}")
        placed.add(charger.id)
        area_of[charger.node].chargers[charger.id] = charger
