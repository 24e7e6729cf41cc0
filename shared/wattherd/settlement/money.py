"""Whole cents that add up."""

import math
from decimal import ROUND_HALF_UP, Decimal

import numpy as np

from wattherd.domain.arrays import Floats, Ints


def exact(value: float) -> Decimal:
    """Without its binary noise."""
    return Decimal(f"{value:.9f}")


def to_cents(amount: float) -> int:
    """Half a cent rounds away from zero."""
    return int((exact(amount) * 100).to_integral_value(ROUND_HALF_UP))


def to_money(cents: int) -> Decimal:
    return Decimal(int(cents)).scaleb(-2)


def apportion(amounts: Floats, total_cents: int | None = None) -> Ints:
    """Round `amounts` to cents that sum to the total, which is their rounded sum by default.

    The largest remainders round up. An amount of nothing stays nothing.
    """
    if total_cents is None:
        total_cents = to_cents(math.fsum(amounts))
    unrounded = np.round(amounts * 100, 7)
    cents = np.floor(unrounded).astype(np.int64)
    takers = np.flatnonzero(amounts) if amounts.any() else np.arange(len(amounts))
    if len(takers):
        each, extra = divmod(total_cents - int(cents.sum()), len(takers))
        cents[takers] += each
        cents[takers[np.argsort((cents - unrounded)[takers], kind="stable")[:extra]]] += 1
    return cents
