"""Plans and quotes count on no more headroom than the dispatcher can give."""

import json
from urllib.parse import quote

from wattherd.messaging import topics
from wattherd.messaging.message import Message


def planned_peak_kw(site):
    return site.console.context.store.plans.get("site").plan.total_kw.max()


def offered_now(site, driver):
    path = f"me/sessions/{quote(site.session('a')['id'], safe='')}/offers"
    return next(o for o in site.get(path, driver, energy_kwh=60)["items"] if o["kind"] == "now")


def test_headroom_kept_for_a_charger_that_never_answered_is_neither_planned_nor_offered(site):
    driver = site.driver(charger="a")
    assert planned_peak_kw(site) > 11 and offered_now(site, driver)["id"]

    site.post("chargers", charger={"id": "silent", "node": "garage"})
    site.loop.run(1200)
    assert planned_peak_kw(site) <= 12 - 11.04 + 1e-6
    assert offered_now(site, driver)["why_not"] == "The grid has no capacity for this."

    commands = (m for m in site.loop.published if m.topic.endswith("/silent/command"))
    command = json.loads([*commands][-1].payload)
    ack = {key: command[key] for key in ("connector", "epoch", "seq")} | {"accepted": True}
    site.loop.publish(Message(topics.topic("chargers", "silent", "ack"), json.dumps(ack).encode()))
    site.says("silent", "status", state="idle")
    site.loop.step(31)
    assert planned_peak_kw(site) > 11 and offered_now(site, driver)["id"]
