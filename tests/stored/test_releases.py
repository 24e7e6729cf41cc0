"""What each release stored must open whole in this one. These files are never rewritten."""

import json
from pathlib import Path

import pytest

from tests.stored.make_fixture import END, SERVICES, answers, wattherd
from tests.support.loop import Loop
from wattherd.runtime.config import load_settings
from wattherd.storage.redis.forecasts import RedisForecastStore
from wattherd.storage.redis.history import RedisHistoryStore
from wattherd.storage.redis.plans import RedisPlanStore


def includes(found, expected):
    """Later releases may add keys."""
    if isinstance(expected, dict):
        return all(includes(found[key], value) for key, value in expected.items())
    if isinstance(expected, list):
        return len(found) == len(expected) and all(map(includes, found, expected))
    return found == expected


def released_answers(name):
    expected = json.loads(Path(__file__).with_name(f"{name}.json").read_text())
    # This release exported 1.95 as `billed` for the session that its statement billed at 2.01.
    settlement, bill, *_ = expected.values()
    for line in settlement["sessions"]:
        del line["billed"]
    settlement["sessions"][0]["billed"] = f"{bill['statements'][0]['total']}0000"
    return expected


@pytest.mark.parametrize("name", ["format-1"])
def test_a_released_backup_opens_and_the_services_go_on_from_it(
    name, redis, redis_url, tmp_path, monkeypatch, caplog
):
    stored = Path(__file__).with_name(name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WATTHERD_REDIS_URL", redis_url)
    monkeypatch.setenv("WATTHERD_MQTT_URL", "mqtt://127.0.0.1:1")
    config = Path("wattherd.toml")
    wattherd(config, "restore", stored.with_suffix(".zip"))
    expected = released_answers(name)
    assert list(tmp_path.rglob("*.parquet"))
    assert includes(answers(config), expected)
    assert len(RedisHistoryStore(redis).get("site")) >= 4
    assert RedisForecastStore(redis).fleet("site").expected_kwh() > 0
    assert RedisPlanStore(redis).get("site").plan.sessions

    loop = Loop(redis, load_settings(config), END, *SERVICES[1:])
    loop.step(900)
    assert RedisPlanStore(redis).get("site").plan.made_at == END + 900
    assert sum(message.topic.endswith("/command") for message in loop.published) == 3
    assert [record for record in caplog.records if record.levelname == "ERROR"] == []
    assert includes(answers(config), expected)


def test_a_released_backup_is_guarded_and_renamed_before_its_first_start(
    redis, redis_url, tmp_path, monkeypatch, cli
):
    stored = Path(__file__).with_name("format-1")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WATTHERD_REDIS_URL", redis_url)
    monkeypatch.setenv("WATTHERD_MQTT_URL", "mqtt://127.0.0.1:1")
    config = Path("wattherd.toml")
    wattherd(config, "restore", stored.with_suffix(".zip"))
    assert cli("check").exit_code == 0
    text = config.read_text().replace('"site"', '"yard"')
    config.write_text(text.replace("portfolios = [{", 'portfolios = [{ id = "home",'))
    for command in ("rename area site yard", "rename portfolio default home"):
        assert f"`wattherd {command}`" in cli("check").stderr
        wattherd(config, *command.split())
    assert cli("check").exit_code == 0
    Loop(redis, load_settings(config), END, "ledger").step()
    expected = json.dumps(released_answers("format-1"))
    renamed = expected.replace('"site"', '"yard"').replace('"default"', '"home"')
    assert includes(answers(config), json.loads(renamed))
