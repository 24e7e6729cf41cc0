"""Limits as they are written in a charging profile."""

import json
from decimal import Decimal

from tests.support.charge_point import body, limits, schedule
from wattherd_gateway.charging import profiles
from wattherd_gateway.charging.limits import Default, Scale
from wattherd_gateway.csms import schemas


def test_c6_every_tenth_of_an_ampere_is_written_exactly_and_passes_our_validator():
    style = profiles.Style(Scale("A", 3, 230.0, 0.0), 0, number_phases=3)

    def call(kw):
        profile = profiles.default_profile(1, Default(kw, 0), style, 0, relative=True)
        fields = {"chargingProfileId": 1, "chargingSchedule": profile.schedule}
        return {"connectorId": 1, "csChargingProfiles": profile.shared_fields() | fields}

    for tenths in range(801):
        for extra in (0, 0.99):
            payload = call((tenths + extra) * 0.069)
            as_read = json.loads(json.dumps(payload), parse_float=Decimal)
            assert limits(body(as_read)) == [(0, Decimal(tenths) / 10)]
        assert schemas.call_fault("1.6", "SetChargingProfile", payload) is None
    schedule(body(payload))["chargingSchedulePeriod"][0]["limit"] = 10.144927536
    assert "multiple of 0.1" in schemas.call_fault("1.6", "SetChargingProfile", payload)
