"""Events through the console's API."""

from urllib.parse import quote

import pytest
from fastapi.testclient import TestClient

from tests.support.depot import ALL, START
from wattherd.domain.time import HOUR, to_iso
from wattherd.storage.redis.plans import RedisPlanStore

EVENTS = "/api/v1/grid-events"


def test_an_event_is_sent_revised_cancelled_and_reported(depot, redis):
    site = depot(*ALL, "console")
    console = site.services["console"]
    token = console.context.store.records.tokens.first(console.shared.settings.servers.state_dir, 0)
    api = TestClient(console.app, headers={"Authorization": f"Bearer {token}"})
    span = {"start": to_iso(START + HOUR), "end": to_iso(START + 2 * HOUR)}
    event = {"id": "<b> 1%", "node": "feeder", "periods": [span | {"shed_kw": 30}]}
    url = f"{EVENTS}/feeder/{quote(event['id'])}"
    site.run_to(0.5)

    assert TestClient(console.app).post(EVENTS, json=event).status_code == 401
    assert api.post(EVENTS, json=event | {"node": "west"}).status_code == 422
    sent = api.post(EVENTS, json=event).json()
    assert (sent["state"], sent["baseline"]["method"]) == ("scheduled", "plan")
    site.step()
    assert RedisPlanStore(redis).get("feeder").plan.total_kw[2:6] == pytest.approx(0)
    paid = event | {"payment_per_mwh": 100}
    assert api.post(EVENTS, json=paid | {"revision": 0}).status_code == 409
    assert api.post(EVENTS, json=paid).json()["event"]["revision"] == 1
    assert api.get(f"{url}/report").status_code == 404

    site.run_to(1.5)
    assert api.get(EVENTS, params={"state": "active"}).json()["items"] == [api.get(url).json()]
    assert api.delete(url).status_code == 204
    site.run_to(2)
    assert api.get(EVENTS, params={"state": "active"}).json()["total"] == 0
    report = api.get(f"{url}/report").json()
    assert report["delivered_kwh"] == pytest.approx(11, abs=0.1)
    assert report["payment"] == "1.10"
