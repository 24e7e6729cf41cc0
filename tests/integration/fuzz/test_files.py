"""A damaged file or config is read, or refused with an `InputError`. No config is ever run."""

import gzip
import io
import json
import re
import tomllib
import zipfile
from contextlib import suppress
from importlib.resources import files

import pytest
import tomli_w

from tests.support import ROOT, sample_files
from tests.support.mutation import Findings, garbled, mutated, seeds
from wattherd.domain.errors import InputError
from wattherd.files.bids import read_cleared
from wattherd.files.drivers import read_accounts
from wattherd.files.fleet import read_fleet_table
from wattherd.files.inspection import inspect_files
from wattherd.files.load import read_base_load
from wattherd.files.prices import read_imbalance_prices, read_prices
from wattherd.files.reading import ReadOptions
from wattherd.files.sessions import read_sessions
from wattherd.runtime.config import load_settings

OSLO = ReadOptions(timezone="Europe/Oslo")
PRICES = sample_files.hourly("2024-03-04T00:00:00Z", [50, -3.5, 61, 70])
HOURS = "2024-03-04T00:00:00Z,2024-03-04T01:00:00Z", "2024-03-04T01:00:00Z,2024-03-04T02:00:00Z"
STAMPS = [1709510400000 + 3600000 * hour for hour in range(4)]


def zipped(text):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("a.csv"), text, zipfile.ZIP_DEFLATED)
    return data.getvalue()


def sessions(path):
    return read_sessions([path], OSLO)


def prices(path):
    return read_prices([path], OSLO)


SAMPLES = {
    "sessions.csv": (sessions, sample_files.SESSIONS),
    "local.csv": (
        sessions,
        "User;Start;Duration (hh:mm:ss);Energy (kWh)\n"
        "u;24.03.2024 17:00;02:10:00;12,5\nv;31.03.2024 01:30;11:00:00;3,25\n",
    ),
    "sessions.json": (
        sessions,
        '[{"id": "a", "arrival": 1709571600, "departure": 1709618400, "energy_kwh": 12.5}]',
    ),
    "sessions.csv.gz": (sessions, gzip.compress(sample_files.SESSIONS.encode(), mtime=0)),
    "prices.csv": (prices, PRICES),
    "prices.zip": (prices, zipped(PRICES)),
    "prices.json": (
        prices,
        json.dumps(
            {
                "data": [
                    {"start_timestamp": t, "end_timestamp": t + 3600000, "marketprice": 50.5}
                    for t in STAMPS
                ]
            }
        ),
    ),
    "a44.xml": (
        prices,
        sample_files.a44(
            sample_files.time_series("2024-03-03T23:00Z", "2024-03-04T03:00Z", {1: 50, 3: 60})
        ),
    ),
    "marginalpdbc_20240304.1": (
        prices,
        "MARGINALPDBC;\n" + "".join(f"2024;03;04;{h};5.5;5.5;\n" for h in range(1, 25)) + "*\n",
    ),
    "imbalance.csv": (
        lambda path: read_imbalance_prices([path], OSLO),
        f"start,end,long,short\n{HOURS[0]},40,60\n{HOURS[1]},41,61\n",
    ),
    "load.csv": (
        lambda path: read_base_load([path], OSLO),
        f"start,end,load_kw\n{HOURS[0]},4\n{HOURS[1]},5\n",
    ),
    "unknown.csv": (lambda path: inspect_files([path], OSLO), PRICES),
    "cleared.csv": (read_cleared, f"start,end,volume_mw\n{HOURS[0]},0.1\n{HOURS[1]},0.2\n"),
    "accounts.csv": (
        read_accounts,
        "id,name,tags,bays,since,until\na,A,04A1,bay-1#2,2024-01-01,2024-06-30\nb,B,,,,\n",
    ),
    "fleet.csv": (
        lambda path: read_fleet_table(path, {"id": (), "node": (), "max_kw": ()}),
        "id,node,max_kw\nbay-1,garage,11\nbay-2,garage,7.4\n",
    ),
}
STARTER = re.sub(
    r"(?m)^# (\w+ = |\[)", r"\1", (files("wattherd.cli") / "templates/wattherd.toml").read_text()
)
GARAGE = (ROOT / "examples/garage/wattherd.toml").read_text()


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_is_read_or_refused(tmp_path, name):
    (read, text), findings = SAMPLES[name], Findings()
    path = sample_files.save(tmp_path, text, name)
    read(path)
    whole = path.read_bytes()
    for random in seeds(8):
        path.write_bytes(data := garbled(random, whole))
        with findings.noting(data), suppress(InputError):
            read(path)
    findings.check()


@pytest.mark.parametrize(
    ("text", "count"), [(STARTER, 60), (GARAGE, 10)], ids=["starter", "garage"]
)
def test_a_damaged_config_is_read_or_refused(tmp_path, text, count):
    path, table, findings = (
        sample_files.save(tmp_path, text, "w.toml"),
        tomllib.loads(text),
        Findings(),
    )
    load_settings(path, role=None)
    for random in seeds(count):
        data = garbled(random, text.encode())
        with suppress(TypeError, UnicodeError):  # TOML cannot hold every value.
            if random.random() < 0.8:
                data = tomli_w.dumps(mutated(random, table)).encode()
        path.write_bytes(data)
        changes = set(data.splitlines()) - set(tomli_w.dumps(table).encode().splitlines())
        with findings.noting(changes - set(text.encode().splitlines())), suppress(InputError):
            load_settings(path, role=None)
    findings.check()


@pytest.mark.parametrize("folder", ["~no-such-user/state", "a\\u0000b"])
def test_a_path_that_cannot_exist_is_refused(tmp_path, folder):
    path = sample_files.save(tmp_path, f'[servers]\nstate_dir = "{folder}"', "w.toml")
    with pytest.raises(InputError, match=r"w\.toml.*the path"):
        load_settings(path)
