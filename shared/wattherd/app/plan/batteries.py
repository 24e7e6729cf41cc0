"""Cars' batteries under the V2G settings, for plans and bids alike."""

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.domain.settings.planning import V2gSettings
from wattherd.planning import Batteries


def car_batteries(
    v2g: V2gSettings,
    need_kwh: Floats,
    discharge_kw: Floats,
    battery_kwh: Floats,
    soc: Floats,
    reserve_soc: Floats,
    *,
    strike_per_mwh: Floats | float = np.nan,
    follows: Ints | int = -1,
    full: Bools | bool = False,
) -> Batteries | None:
    """None if every car just takes its need. An unknown number is NaN."""
    stored_kwh, discharge_kw = soc * battery_kwh, discharge_kw * v2g.enabled
    linked = np.greater_equal(follows, 0) | np.isin(np.arange(len(soc)), follows)
    used = ~np.isnan(stored_kwh) & ((discharge_kw > 0) | ~np.isnan(strike_per_mwh) | linked)
    if not used.any():
        return None
    with_need_kwh = stored_kwh + np.maximum(need_kwh, 0.0) * v2g.charge_efficiency
    top_kwh = np.clip(with_need_kwh, v2g.max_soc * battery_kwh, battery_kwh)
    return Batteries.of(
        np.where(used, np.where(full, stored_kwh, top_kwh), np.nan),
        stored_kwh,
        reserve_kwh=np.where(np.isnan(reserve_soc), v2g.reserve_soc, reserve_soc) * battery_kwh,
        max_discharge_kw=np.where(used, discharge_kw, 0.0),
        charge_efficiency=v2g.charge_efficiency,
        discharge_efficiency=v2g.discharge_efficiency,
        wear_per_mwh=v2g.wear_per_mwh,
        strike_per_mwh=strike_per_mwh,
        follows=follows,
    )
