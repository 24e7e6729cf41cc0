"""Every command that changes a running system leaves one entry in the audit trail."""

from getpass import getuser
from pathlib import Path

import pytest

from tests.integration.billing.test_bills import NIGHT
from tests.integration.billing.test_drivers import everything_kept
from tests.integration.recorded.surface import commands
from tests.support.billing_site import at
from wattherd.domain.time import to_iso
from wattherd.storage.store import LiveStore

FILES = {
    "sites.csv": "id,parent,limit_a\nrow,default,32\n",
    "chargers.csv": "id,node,max_kw,owner\nc2,row,11,quill\nc3,row,11,\n",
    "drivers.csv": "id,name,tags\nquill,Quill Zander,QT77;QT78\ndi,Di,\n",
    "prices.csv": f"start,price\n{to_iso(at(30))},10\n{to_iso(at(30, 1))},20\n",
}
CHANGES = {
    "sites add yard --limit-a 63": "save nodes",
    "sites add lot": "save nodes",
    "rename area lot court": "rename area",
    "restate --since 2024-03-01 --yes": "restate days",
    "sites move yard default": "save nodes",
    "sites import sites.csv": "save nodes",
    "sites remove yard": "remove node",
    "tags add qt77 spare": "save tags",
    "tags remove spare": "remove tag",
    "drivers add quill --name Zander --email qz@example.org --tag QT77": "save driver",
    "drivers import drivers.csv": "import drivers",
    "drivers end quill --tag QT78 --on 2024-03-20": "save driver",
    "drivers assign quill b3:s": "assign sessions",
    "chargers add c1 --node row --owner quill --quirk start_tag=lobby": "admit charger",
    "chargers import chargers.csv": "import chargers",
    "chargers move c1 default": "move charger",
    "chargers replace c1 c4": "admit charger",
    "chargers remove c4": "remove charger",
    "tokens create Zander --driver quill": "create token",
    "tokens revoke {id}": "revoke token",
    "secrets add charger box": "add broker account",
    "secrets remove charger box": "remove broker account",
    "import --prices prices.csv": "import history",
    "bill --month 2024-03": "close month",
    "drivers erase quill --yes": "erase driver",
}
OPERATIONS = ("start --tag A1", "stop", "trigger heartbeat", "reset", "unlock", "set Volume loud")
ONLY_READ = (
    *("list", "show", "get", "trace", "unmatched", "check", "dead-letters", "settlement"),
    *("backtest", "backup", "bid", "flex", "forecast", "inspect", "plan", "shadow", "study"),
)
NO_SYSTEM_YET = ("init", "make", "restore", "up", "run", "demo", "drill")


def trail(site):
    return LiveStore(site.redis, site.settings).records.audit.newest(0, 1000)[0][::-1]


@pytest.fixture
def garage(make_garage):
    garage = make_garage()
    for name, text in FILES.items():
        Path(name).write_text(text)
    garage.charge("b3", "s", 4, *NIGHT, tag="QT77")
    garage.settle(32, 9)
    return garage


def test_each_change_is_recorded_once_with_no_secret_and_erasure_reaches_it(garage, cli_json):
    shown, result = [], {}
    for count, (line, action) in enumerate(CHANGES.items(), 1):
        if action == "erase driver":
            assert "quill" in str(trail(garage))
        result = cli_json(*line.format(**result).split(), *garage.config)
        shown += [
            result.get("password"),
            result.get("token"),
            *result.get("passwords", {}).values(),
        ]
        entries = trail(garage)
        assert (len(entries), entries[-1].action) == (count, action), line
        assert [secret for secret in shown if secret and secret in str(entries)] == []
    assert len(list(filter(None, shown))) == 6
    assert {(e.by, e.role, e.at) for e in entries} == {(getuser(), "command line", garage.now)}
    assert "pbkdf2" not in str(entries)
    kept = everything_kept(garage)
    assert [trace for trace in ("quill", "zander", "qz@", "qt77", "qt78") if trace in kept] == []


def test_what_changes_nothing_is_not_recorded(garage, cli):
    for line, exit_code in {
        "chargers add c1 --dry-run": 0,
        "chargers remove b1 --dry-run": 0,
        "sites add yard --dry-run": 0,
        "drivers import drivers.csv --dry-run": 0,
        "bill --month 2024-03 --draft": 0,
        "chargers add b1 --max-kw 22": 2,
        "tags remove none": 2,
        "tokens revoke none": 2,
    }.items():
        assert cli(*line.split(), *garage.config).exit_code == exit_code, line
    assert trail(garage) == []


def test_a_key_code_is_not_recorded(garage, cli_json):
    cli_json("tags", "add", "pin-4711", "--type", "KeyCode", *garage.config)
    cli_json("tags", "remove", "pin-4711", *garage.config)
    assert len(trail(garage)) == 2 and "pin-4711" not in str(trail(garage))


def test_operating_a_charger_is_recorded_without_tag_or_value(operate, cli_json):
    bench = operate(admit_any=True)
    bench.charging("1.6", settings={"Volume": "3"})
    bench.settle()
    for verb, *rest in map(str.split, OPERATIONS):
        cli_json("chargers", verb, "CP-1", *rest)
    bodies = [entry.body for entry in trail(bench)]
    assert [body["action"] for body in bodies] == [line.split()[0] for line in OPERATIONS]
    assert "A1" not in str(bodies) and "loud" not in str(bodies)


def test_no_command_is_left_out_of_these_tests():
    paths = {line for line in commands() if "<" not in line and " -" not in line}
    leaves = {path for path in paths if not any(other.startswith(f"{path} ") for other in paths)}
    tested = [*CHANGES, *(f"chargers {line}" for line in OPERATIONS)]
    untested = {
        path
        for path in leaves
        if {*ONLY_READ, *NO_SYSTEM_YET}.isdisjoint(path.split())
        and not any(f"wattherd {line} ".startswith(f"{path} ") for line in tested)
    }
    assert len(leaves) > len(tested) and untested == set()
