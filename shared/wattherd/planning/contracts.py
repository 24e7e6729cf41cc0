"""Guzmán's three contracts. The paper gives them no equations, so these are interpretations."""

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Texts
from wattherd.planning.fleet import Restraint


def contract_restraint(
    contract: Texts,
    peak_slots: Bools,
    battery_kwh: Floats,
    stored_kwh: Floats,
    last_trip_kwh: Floats,
    *,
    cpl_power_share: float = 0.5,
    msl_soc: float = 0.5,
    charge_efficiency: Floats | float = 1.0,
) -> tuple[Restraint, Bools]:
    """The restraint, and the cars whose contract is left out since a figure that it needs is NaN.

    In peak slots, `cpl` allows a share of the power, `psc` the share of the battery that the last
    trip used, and `msl` charging up to a state of charge. Any other text is no contract.
    """
    share = np.where(contract == "cpl", cpl_power_share, 1.0)
    trip_share = np.clip(last_trip_kwh, 0, battery_kwh) / battery_kwh
    share = np.where(contract == "psc", trip_share, share)
    below_mark_kwh = np.maximum(msl_soc * battery_kwh - stored_kwh, 0.0) / charge_efficiency
    up_to_kwh = np.where(contract == "msl", below_mark_kwh, np.inf)
    unknown = np.isnan(share) | np.isnan(up_to_kwh)
    share[unknown], up_to_kwh[unknown] = 1.0, np.inf
    return Restraint(peak_slots, share, up_to_kwh), unknown
