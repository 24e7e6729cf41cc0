"""Splitting a portfolio's position among its areas."""

import numpy as np

from wattherd.domain.arrays import Floats


def split_position(position_kw: Floats, planned_kw: Floats, most_kw: Floats) -> Floats:
    """Each area's share (areas × slots). In every slot the shares sum to the position.

    An area gets what it plans to draw, so that one's surplus covers another's shortage. What is
    left over goes to those with room to draw more, up to `most_kw`; what is lacking is taken from
    those that draw. Only this net imbalance then steers any plan.
    """
    left_kw = position_kw - planned_kw.sum(axis=0)
    able = np.where(left_kw > 0, np.maximum(most_kw - planned_kw, 0), np.maximum(planned_kw, 0))
    able = np.where(able.sum(axis=0) > 1e-9, able, 1.0)
    shares: Floats = planned_kw + left_kw * able / able.sum(axis=0)
    return shares
