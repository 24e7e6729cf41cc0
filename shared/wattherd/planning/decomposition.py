"""V2G for a large fleet, by prices.

Each car answers prices on the shared rows with its own best plan, and the prices rise where the
answers overfill a row. The last answers show in which cells each car would charge and discharge.
The general model on those cells alone is small, and its plan fits every limit. Any answer also
bounds the optimum from below, so the gap that is reported is proven.
"""

from copy import copy

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.planning.alone import solve_alone
from wattherd.planning.highs import Highs
from wattherd.planning.layout import TOLERANCE_KWH, Layout
from wattherd.planning.matrix import MatrixProgramme
from wattherd.planning.shared_rows import SharedRows
from wattherd.planning.stages import seconds_left, solve_in_order

_GAP = 0.01
_PRICE_ROUNDS = 40
_ANSWERS_KEPT = 3
_ATTEMPTS = 4
_STEP = 0.5
_DECAY = 0.93


class _Answer:
    """The cars' best plans at prices on the shared rows."""

    def __init__(self, layout: Layout, need: Floats, shared: SharedRows, prices: Floats) -> None:
        charge_price = shared.charge_price + shared.charge.T @ prices
        discharge_price = shared.discharge_price + shared.discharge.T @ prices
        self.charge, self.discharge = solve_alone(layout, need, charge_price, discharge_price)
        self.excess = shared.charge @ self.charge + shared.discharge @ self.discharge - shared.upper
        surplus = layout.by_car(self.charge) - layout.drain * layout.by_car(self.discharge) - need
        cost = shared.charge_price @ self.charge + shared.discharge_price @ self.discharge
        self.bound = float(cost - layout.strike @ surplus + prices @ self.excess)


def decompose(layout: Layout, start: Floats, deadline: float) -> tuple[Floats, float] | None:
    """Each cell's net energy and its proven gap, or None if that is not within 1%.

    `start` is a plan without discharge that fits, and gives each car its fair share of energy.
    """
    lack = (layout.need - layout.by_car(start)).clip(0)
    need = layout.need - lack
    answers, bound = _settle_prices(layout, need, deadline)
    before = np.zeros(layout.cells) if layout.previous is None else layout.previous
    charges, discharges = (start > 0) | (before > 0), before < 0
    # V2G can bring the cost to 0, where a relative gap has no meaning.
    least_scale = 0.1 * float(np.abs(layout.charge_price) @ start) + 1.0
    constant = sum(float(k.below @ k.kwh) for k in layout.kinks if not k.source.whole_load)
    for _ in range(_ATTEMPTS):
        for answer in answers:
            charges |= answer.charge > TOLERANCE_KWH
            discharges |= answer.discharge > TOLERANCE_KWH
        narrow = copy(layout)
        narrow.cap = layout.hasty_cap * charges
        narrow.discharge_cap = np.where(discharges, layout.discharge_cap, 0.0)  # type: ignore[arg-type]
        programme = MatrixProgramme(narrow, deadline)
        programme.cap_shortfall(lack)
        if not programme.minimise("cost"):
            return None
        cost, prices = programme.outcome()
        answers = [_Answer(layout, need, programme.shared, programme.shared.payable(prices))]
        bound = max(bound, answers[0].bound)
        gap = max(cost - bound, 0.0) / max(
            min(abs(cost + constant), abs(bound + constant)), least_scale
        )
        if gap <= _GAP and not len(narrow.clashes(*programme.energies())):
            return solve_in_order(programme, narrow), float(gap)
    return None


def _settle_prices(layout: Layout, need: Floats, deadline: float) -> tuple[list[_Answer], float]:
    """Subgradient steps that shrink. Gives the last answers and the best bound."""
    shared = SharedRows(layout, Highs(deadline))
    most_kwh = abs(shared.charge) @ layout.cap + abs(shared.discharge) @ layout.discharge_cap
    step = _STEP * (np.ptp(shared.charge_price) + 1.0) / np.maximum(most_kwh, TOLERANCE_KWH)
    prices, bound = np.zeros(len(shared.upper)), -np.inf
    answers: list[_Answer] = []
    for number in range(_PRICE_ROUNDS):
        seconds_left(deadline)
        answers = [_Answer(layout, need, shared, prices), *answers[: _ANSWERS_KEPT - 1]]
        bound = max(bound, answers[0].bound)
        prices = shared.payable(prices + step * _DECAY**number * answers[0].excess)
    return answers, bound
