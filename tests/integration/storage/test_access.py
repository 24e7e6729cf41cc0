"""Each service's Redis account. That the rights suffice is shown wherever tests run a service."""

from contextlib import closing

import pytest
from redis import exceptions

from tests.support.cluster import redis_cluster
from wattherd.domain.errors import SetupError
from wattherd.domain.settings import Settings
from wattherd.local import servers
from wattherd.local.launcher import launch
from wattherd.runtime.config import load_settings, write_settings
from wattherd.runtime.secrets import Secrets
from wattherd.runtime.service import service_names
from wattherd.storage.redis.access import SERVICES
from wattherd.storage.redis.connection import check_format, check_rights, connect
from wattherd.storage.redis.keys import FORMAT_KEY, area_key, fleet_key, portfolio_key

WRITERS = {
    fleet_key("chargers"): "console",
    fleet_key("nodes"): "console",
    fleet_key("version"): "console",
    fleet_key("ocpp", "access"): "console",
    fleet_key("ocpp", "tags"): "console",
    fleet_key("drivers", "accounts"): "console",
    fleet_key("console", "preferences"): "console",
    area_key("a", "plan"): "optimizer",
    area_key("a", "outlets"): "dispatcher",
    area_key("a", "epoch", "dispatcher"): "dispatcher",
    area_key("a", "readings", "box:1"): "ingest ledger console",
    portfolio_key("p", "market"): "optimizer",
    portfolio_key("p", "prices", "day-ahead"): "forecaster ledger",
    portfolio_key("p", "statements"): "ledger console",
    portfolio_key("p", "quotes"): "ledger console",
    FORMAT_KEY: "console",
    "another-program's": "",
}
WAYS_TO_WRITE = (
    lambda redis, key: redis.set(key, 1),
    lambda redis, key: redis.pipeline().delete(key).execute(),
    lambda redis, key: redis.eval("redis.call('SET', ARGV[1], 1)", 0, key),
)


@pytest.fixture
def secrets(tmp_path):
    made = Secrets(tmp_path / "secrets")
    made.make(Settings(simulator={}))
    return made


@pytest.fixture
def url(secrets, tmp_path):
    with servers.redis(tmp_path / "redis", durable=False, secrets=secrets) as server:
        yield server.url


def may(redis, act, *arguments):
    try:
        act(redis, *arguments)
    except exceptions.ResponseError:
        return False
    return True


def test_every_service_has_an_account():
    assert sorted(SERVICES) == service_names()


@pytest.mark.parametrize("write", WAYS_TO_WRITE)
def test_only_those_whose_job_it_is_may_write_a_key(write, secrets, url):
    found = {key: set() for key in WRITERS}
    for service in SERVICES:
        with connect(secrets.redis_url(url, service)) as redis:
            for key in WRITERS:
                if may(redis, write, key):
                    found[key].add(service)
    assert found == {key: set(names.split()) for key, names in WRITERS.items()}


def test_the_gateway_can_neither_look_around_nor_manage_the_server(secrets, url):
    commands = ["FLUSHALL", "KEYS *", "SCAN 0", "CONFIG GET dir", "ACL LIST", "SCRIPT FLUSH"]
    commands += ["CLIENT LIST", "PUBLISH a b", f"GET {portfolio_key('p', 'statements')}"]
    commands += [f"GET {portfolio_key('p', 'totals')}", f"GET {area_key('a', 'session', 's')}"]
    with connect(secrets.redis_url(url, "gateway")) as redis:
        check_format(redis)
        assert redis.get(FORMAT_KEY) == b"2"
        for command in commands:
            with pytest.raises(exceptions.NoPermissionError):
                redis.execute_command(*command.split())


@pytest.mark.parametrize("write", WAYS_TO_WRITE)
def test_a_missing_right_is_named_even_if_the_caller_rides_it_out(write, secrets, url, caplog):
    check_rights(secrets.redis_url(url))
    with connect(secrets.redis_url(url, "gateway")) as redis:
        assert not may(redis, write, area_key("a", "plan"))
    [logged] = caplog.records
    assert (logged.levelname, "lacks a right" in logged.message) == ("ERROR", True)
    with pytest.raises(SetupError, match=r"wattherd-gateway may not use .*:plan"):
        check_rights(secrets.redis_url(url))


def test_a_demo_or_a_sandbox_runs_under_the_accounts_and_fails_if_a_right_is_missing(tmp_path):
    write_settings(Settings(), config := tmp_path / "wattherd.toml")

    def run():
        with launch(config, throwaway=True) as stack, connect(stack.redis_url) as redis:
            stack.start(["grid"])
            assert {each["user"] for each in redis.client_list()} == {"default", "wattherd-grid"}
            with connect(stack.secrets.redis_url(stack.redis_url, "grid")) as grid:
                assert not may(grid, WAYS_TO_WRITE[0], fleet_key("nodes"))

    with pytest.raises(SetupError, match="wattherd-grid may not use"):
        run()


@pytest.mark.parametrize("password", ["none", "the folder's", "the URL's"])
def test_a_site_keeps_its_own_redis_that_has_no_accounts(password, secrets, mqtt_url, tmp_path):
    with servers.redis(tmp_path / "own", durable=False) as own, connect(own.url) as redis:
        url = own.url
        if password == "the folder's":
            redis.config_set("requirepass", (secrets.folder / "redis").read_text().strip())
        elif password == "the URL's":
            redis.config_set("requirepass", "theirs")
            url = url.replace("//", "//:theirs@")
        config = tmp_path / "wattherd.toml"
        write_settings(Settings(servers={"redis_url": url, "mqtt_url": mqtt_url}), config)
        with launch(config, quiet=True) as stack:
            stack.start(["grid"])
            assert redis.get(FORMAT_KEY) == b"2"
    log = (stack.logs / "grid.log").read_text()
    assert log.count("uses the shared password") == (password != "the URL's")


def test_a_secrets_folder_from_before_the_accounts_signs_with_its_one_password(secrets, tmp_path):
    (secrets.folder / "redis-gateway").unlink()
    config = tmp_path / "wattherd.toml"
    write_settings(Settings(servers={"redis_url": "redis://store"}), config)
    password = (secrets.folder / "redis").read_text().strip()
    assert load_settings(config, "gateway").servers.redis_url == f"redis://default:{password}@store"


def test_a_cluster_is_used_with_the_shared_password_until_it_has_the_accounts(secrets, tmp_path):
    shared = (secrets.folder / "redis").read_text().strip()
    with redis_cluster(tmp_path, password=shared) as cluster:
        url = secrets.redis_url("redis+cluster://" + cluster.url.partition("@")[2], "dispatcher")

        def writable():
            with closing(connect(url, secrets.shared_redis_password(url, "dispatcher"))) as redis:
                check_format(redis)
                names = ("outlets", "plan")
                return [may(redis, WAYS_TO_WRITE[0], area_key("a", name)) for name in names]

        assert writable() == [True, True]
        for node in cluster.nodes:
            for line in secrets.redis_accounts.read_text().splitlines():
                node.execute_command("ACL", "SETUSER", *line.split()[1:])
        assert writable() == [True, False]


@pytest.mark.parametrize(("version", "given"), [("6.2.6", False), ("7.0.15", True), ("10.0", True)])
def test_only_a_redis_that_can_read_the_accounts_is_given_them(version, given, tmp_path):
    (program := tmp_path / "redis-server").touch(0o700)
    program.write_text(f"#!/bin/sh\necho Redis server v={version} sha=00000000:0 bits=64\n")
    assert servers.keeps_accounts(program) == given
