"""Money, accounts, logins and access through the API, and the rules that commands share."""

import pytest

from tests.integration.console.test_sign_ins import opens, sign_in
from tests.support.console_site import START
from tests.support.office_site import LONG
from wattherd.domain.drivers import Account
from wattherd.domain.time import HOUR, from_iso, to_iso


def owed(office, month="2024-03", **scope):
    found = office.get(f"statements/{month}", **scope)
    return {bill["account"]: bill["total"] for bill in found["items"]}, found["unmatched_amount"]


def test_money_is_that_of_the_chosen_area(office):
    costs = [office.get("costs/2024-03", **s) for s in ({}, {"area": "north"}, {"area": "south"})]
    assert [(c["energy_kwh"], float(c["cost"])) for c in costs] == [
        (46, pytest.approx(46 * 0.3625, abs=0.02)),
        (26, pytest.approx(26 * 0.3625, abs=0.02)),
        (20, pytest.approx(20 * 0.3625, abs=0.02)),
    ]
    assert owed(office, area="south") == ({"bo": "7.25"}, "0.00")
    assert owed(office, area="north") == ({"ada": "3.63"}, "5.80")
    assert [office.get("unmatched-sessions", area=a)["total"] for a in ("north", "south")] == [2, 0]
    for path, absent in (("statements/2024-03.csv", "ada"), ("settlement/sessions.csv", "north")):
        text = office.api.get(path, params={"area": "south"}).text
        assert text.count("\n") == 2 and absent not in text
    assert office.api.get("costs/2024-03", params={"area": "west"}).status_code == 404
    text = office.api.get("statements/2024-03.csv").text
    assert text.startswith("number,") and "Ada Åsen" in text


def test_a_session_is_assigned_and_the_month_is_closed(office):
    first, second = (each["session"] for each in office.get("unmatched-sessions")["items"])
    assert office.refusal("drivers/nobody/sessions", sessions=[first])[0] == 404
    assert office.refusal("drivers/bo/sessions", sessions=["none"])[0] == 422
    office.post("drivers/bo/sessions", sessions=[first])
    assert owed(office) == ({"ada": "3.63", "bo": "10.15"}, "2.90")
    assert office.refusal("statements/2024-04/close") == (422, "April 2024 is not over")
    reader = office.client(office.issue("read-only")["token"])
    assert reader.post("statements/2024-03/close").status_code == 403
    for _ in range(2):
        assert office.post("statements/2024-03/close")["closed"]
    numbers = [bill["number"] for bill in office.get("statements/2024-03")["items"]]
    assert numbers == ["G-000001", "G-000002"]
    office.post("drivers/bo/sessions", sessions=[second])
    assert owed(office, "2024-04", area="north")[0] == {"bo": "2.90"}


def test_an_ended_account_says_so_and_takes_no_tag_until_it_is_opened_again(office, cli):
    office.post("drivers/ada/end", on="2024-04-30")
    assert office.get("drivers", q="ada")["items"][0]["state"] == "open"
    office.post("drivers/ada/end")
    [ada] = office.get("drivers", q="ada")["items"]
    assert ada["state"] == "ended" and office.garage.store.tags.get("04AA11") is None
    ada["tags"].append("NEW")
    assert "has ended, so 'NEW' would not count" in office.refusal("drivers", **ada)[1]
    assert "has ended" in cli("drivers", "add", "ada", "--tag", "NEW", *office.garage.config).stderr
    office.post("drivers", **ada | {"until": None})
    assert office.garage.store.tags.get("NEW")
    assert office.api.delete("drivers/ada").status_code == 204
    assert "ada" not in str(office.get("changes"))


def test_the_api_commands_and_files_tidy_and_refuse_alike(office, cli, cli_json, tmp_path):
    config, file = office.garage.config, tmp_path / "list.csv"
    saved = office.post("drivers", id=" cy ", tags=["T71;t72 "], bays=[f" {LONG}"])
    ids = [saved["id"], *(each["id"] for each in saved["tags"] + saved["bays"])]
    assert ids == ["cy", "T71", "T72", LONG]
    again = office.api.post("drivers", json={"id": "cy "}, headers={"If-None-Match": "*"})
    assert again.status_code == 412
    added = cli_json("drivers", "add", "bo ", "--tag", "T73; T74", *config)
    assert (added["name"], [t["id"] for t in added["tags"]][1:]) == ("Bo Berg", ["T73", "T74"])
    assert office.post("chargers", charger={"id": " c1 ", "node": "north "})["warnings"] == []
    assert cli_json("chargers", "add", "c1 ", "--max-kw", 22, *config)["id"] == "c1"

    file.write_text("id,bays\ndi,c1#3\n")
    for cause in (
        office.refusal("drivers", id="di", bays=[{"id": "c1", "connector": 3}])[1],
        cli("drivers", "add", "di", "--bay", "c1#3", *config).stderr,
        cli("drivers", "import", file, *config).stderr,
    ):
        assert "charger 'c1' has no connector 3" in cause
    file.write_text("id,node,max_kw\nc2,north,11040\n")
    for cause in (
        office.refusal("chargers", charger={"id": "c2", "node": "north", "max_kw": 11040})[1],
        cli("chargers", "add", "c2", "--node", "north", "--max-kw", 11040, *config).stderr,
        cli("chargers", "import", file, *config).stderr,
    ):
        assert "cannot be rated 11040 kW; 11040 W is 11.04 kW" in cause
    assert (
        office.refusal("chargers", charger={"id": "c2", "node": "north", "max_kw": 3680})[0] == 422
    )
    office.post("chargers", charger={"id": "truck", "node": "north", "max_kw": 1200, "min_a": 0})


def test_what_was_stored_or_configured_untidily_still_opens_and_saves(office, cli):
    old = Account(id="old ", tags=["A;B"], bays=[{"id": LONG, "connector": 9}])
    office.garage.save(old)
    saved = office.post("drivers", **old.model_dump() | {"name": "Old"})
    assert Account(**saved) == old.overridden(name="Old")
    office.garage.tables["chargers"][0]["max_kw"] = 11040
    checked = cli("check", *office.garage.config)
    assert checked.exit_code == 0 and "11040 W is 11.04 kW" in checked.output


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"id": "x", "tags": ["T" * 37]}, "id of tag 1 must have at most 36 characters"),
        ({"id": ""}, "id must not be empty"),
        ({"name": "x"}, "id is missing"),
        ({"id": "a\tb"}, "id has a character that is not allowed"),
    ],
)
def test_an_error_is_in_words(office, body, words):
    assert office.refusal("drivers", **body) == (422, words)


def test_a_charger_of_the_config_file_gets_a_password_and_a_sheet_its_codes(office):
    first = office.post("chargers/b1/login", security_profile=1)["password"]
    assert office.post("chargers/b1/login", security_profile=1)["password"] is None
    assert office.post("chargers/b1/login", new_password=True)["password"] not in (None, first)
    assert office.get("chargers", q="b1")["items"][0]["security_profile"] == 1
    assert office.refusal("chargers/none/login", security_profile=1)[0] == 404
    assert office.refusal("connector-links", chargers=["b1", "none"])[0] == 422
    assert office.get("tokens")["total"] == 1
    links = office.post("connector-links", chargers=["b1", "b2", "b1"])
    places = [(link["charger"], link["connector"]) for link in links]
    assert places == [("b1", 1), ("b1", 2), ("b2", 1), ("b2", 2)]
    assert office.get("me", office.client(links[3]["token"]))["name"] == "b2 #2"
    assert first not in str(changes := office.get("changes")["items"])
    assert [changes[0]["text"], changes[-1]["text"]] == [
        "Made a link for connector 2 of charger b2.",
        "Set the login of charger b1.",
    ]


def test_sign_ins_are_listed_until_they_end(office):
    issued = office.issue("operator", name="night shift")
    browser, page = sign_in(office, issued["token"])
    [listed] = office.get("sign-ins", page)["items"]
    assert (listed["name"], listed["is_caller"]) == ("night shift", True)
    lasts_s = from_iso(listed["ends_at"]) - from_iso(listed["began_at"])
    assert lasts_s == pytest.approx(12 * HOUR, abs=60)
    assert listed["id"] not in browser.cookies["wattherd-sign-in"]
    assert office.api.delete(f"sign-ins/{listed['id']}").status_code == 204
    assert opens(office, browser, page) == (False, False)
    sign_in(office, issued["token"])
    office.api.delete(f"tokens/{issued['id']}")
    assert office.get("sign-ins")["total"] == 0
    assert [change["text"] for change in office.get("changes")["items"]] == [
        "Revoked the token of night shift.",
        "Signed night shift out.",
        "Made a token for night shift, as operator.",
    ]


def test_an_operator_states_a_need_and_the_car_gets_it(site):
    path, leaves = f"{site.path('a')}/need", to_iso(START + HOUR)
    for bad in ({"energy_kwh": 0}, {"departure": to_iso(START)}, {"stopped": False}):
        reply = site.api.post(path, json={"energy_kwh": 5, "departure": leaves} | bad)
        assert reply.status_code == 422
    site.post(path, energy_kwh=5, departure=leaves)
    site.loop.run(3300)
    session = site.session("a")
    assert session["need"]["deadline"] == leaves
    assert session["energy_kwh"] == pytest.approx(5, abs=0.3)
    [change] = site.get("changes")["items"]
    assert change["text"] == "Asked for 5 kWh by 2026-01-15 16:00 for session a:s1."
