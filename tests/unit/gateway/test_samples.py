"""The ways in which chargers spell a reading."""

import pytest

from tests.support.charge_point import POWER
from wattherd.domain.settings.ocpp import Quirks
from wattherd_gateway.csms.samples import read_sample


def power(value, **more):
    return {"value": value, "measurand": POWER, **more}


@pytest.mark.parametrize(
    ("values", "power_kw"),
    [
        ([power(72, unitOfMeasure={"unit": "W", "multiplier": 2})], 7.2),
        ([power(7200, unitOfMeasure={"unit": "kW", "multiplier": -3})], 7.2),
        ([power("7,2", unit="KW")], 7.2),
        ([power("7200", unit="Wh")], 7.2),
        ([power("90000", location="Inlet"), power("7200", location="Outlet")], 7.2),
        ([power("7200"), power("50000", location="Upstream")], 7.2),
        ([power("0"), {"value": "5000", "measurand": "Power.Active.Export"}], -5),
        ([power("NaN"), {"value": "1"}], None),
        ([power("1e400"), {"value": "1"}], None),
        ([power("7200", format="SignedData"), {"value": "1"}], None),
        ([power("7200", unit="var"), {"value": "1"}], None),
    ],
)
def test_c11_other_spellings_of_power(values, power_kw):
    assert read_sample(values, Quirks()).power_kw == power_kw
