"""The price feeds, against a temporary folder and a mock of the ENTSO-E API on loopback."""

import json
import logging
import os
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

import httpx
import pytest
from pydantic import ValidationError

from tests.support.sample_files import a44, acknowledgement, hourly, save, time_series
from wattherd.domain.errors import InputError
from wattherd.domain.series import Prices
from wattherd.domain.settings import Settings
from wattherd.domain.settings.feeds import FeedSettings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, HOUR, MINUTE, Slots, from_iso, to_iso
from wattherd.files.a44 import SEQUENCE
from wattherd.storage.redis.prices import RedisPriceStore
from wattherd_forecaster.feeds import build_feeds, entsoe, polled, presets
from wattherd_forecaster.service import Forecaster

TOKEN = "made-up-token-for-the-mock"
TODAY = from_iso("2024-06-10T00:00+02:00")
NOON = TODAY + 12 * HOUR


class Platform(BaseHTTPRequestHandler):
    """Answers with the next scripted reply, or else with the prices published so far."""

    def do_GET(self):
        query = dict(parse_qsl(urlsplit(self.path).query))
        self.server.asked.append(query)
        self.server.path = urlsplit(self.path).path
        status, body, headers = (
            self.server.script.pop(0) if self.server.script else self._prices(query)
        )
        if status is None:
            return
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body.encode())

    def _prices(self, query):
        if query["securityToken"] != TOKEN:
            return 401, "<html>Unauthorized</html>", {}
        start, end = (
            datetime.strptime(query[edge], "%Y%m%d%H%M").replace(tzinfo=UTC).timestamp()
            for edge in ("periodStart", "periodEnd")
        )
        end = min(end, self.server.published_until)
        if end <= start:
            return 200, acknowledgement(), {}
        return 200, a44(time_series(to_iso(start), to_iso(end), {1: 42.5})), {}

    def log_message(self, *_):
        pass


@pytest.fixture
def platform(monkeypatch):
    monkeypatch.delenv(entsoe.TOKEN_VARIABLE, raising=False)
    monkeypatch.setattr(presets, "PAGE_GAP_S", 0)
    with HTTPServer(("127.0.0.1", 0), Platform) as server:
        server.asked, server.script, server.published_until = [], [], TODAY + DAY
        server.url = f"http://127.0.0.1:{server.server_port}/api"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def feeds_of(feeds, timezone="Europe/Berlin", **portfolio):
    return build_feeds(Portfolio(feeds=feeds, timezone=timezone, **portfolio))


def api_feed(platform, zone="NO3", **given):
    table = {"url": platform.url, "token": TOKEN, "history_days": 0} | given
    return feeds_of(FeedSettings(price_zone=zone, entsoe=table))[0]


def causes(caplog):
    return " ".join(getattr(record, "cause", "") for record in caplog.records)


def test_it_asks_as_the_api_is_documented(platform):
    prices = api_feed(platform).poll(NOON)
    assert (prices.start[0], list(prices.value)) == (TODAY, [42.5] * 24)
    assert platform.asked == [
        {
            "documentType": "A44",
            "contract_MarketAgreement.type": "A01",
            "in_Domain": "10YNO-3--------J",
            "out_Domain": "10YNO-3--------J",
            "periodStart": "202406092200",
            "periodEnd": "202406112200",
            "securityToken": TOKEN,
        }
    ]


@pytest.mark.parametrize(
    ("zone", "eic"), [("DE-LU", "10Y1001A1001A82H"), ("AT", "10YAT-APG------L")]
)
def test_the_morning_auction_is_not_asked_for_and_never_taken(zone, eic, platform):
    def day(number, sequence, price):
        span = (to_iso(TODAY + (number + n) * DAY) for n in (0, 1))
        return time_series(
            *span, {1: price}, extra=f"<{SEQUENCE}>{sequence}</{SEQUENCE}>", zone=eic
        )

    replies = [day(0, 2, 99)], [day(0, 1, 10), day(1, 2, 99)], [day(0, 1, 10), day(1, 1, 20)]
    platform.script = [(200, a44(*series), {}) for series in replies]
    feed = api_feed(platform, zone)
    got = [feed.poll(NOON + minute * MINUTE) for minute in (0, 5, 10)]
    assert [prices and list(prices.value) for prices in got] == [
        None,
        [10] * 24,
        [10] * 24 + [20] * 24,
    ]
    assert ([query[SEQUENCE] for query in platform.asked], feed.failures) == (["1"] * 3, 0)


def test_prices_in_another_currency_come_at_the_stated_rate(platform, tmp_path):
    api = {"url": platform.url, "token": TOKEN, "history_days": 0}
    save(tmp_path, "time,EUR/MWh\n2024-06-10T00:00Z,42.5")
    table = FeedSettings(price_zone="NO3", entsoe=api, folder=tmp_path, exchange_rates={"EUR": 12})
    for feed in feeds_of(table, currency="NOK"):
        prices = feed.poll(NOON) or feed.poll(NOON + 5)
        assert (set(prices.value), prices.currency, feed.failures) == ({510}, "NOK", 0)


@pytest.mark.parametrize(
    "feed",
    ["entsoe = {}", 'api = { preset = "energy-charts" }', 'folder = "p"\nprice_unit = "€/MWh"'],
)
def test_check_refuses_a_feed_in_another_currency_with_no_rate(feed, tmp_path, cli):
    text = f'[[portfolios]]\ncurrency = "NOK"\n[portfolios.feeds]\nprice_zone = "NO3"\n{feed}\n'
    refused = cli("check", "--config", save(tmp_path, text, "w.toml"))
    assert (refused.exit_code, "exchange_rates = { EUR = " in refused.stderr) == (2, True)
    text += "exchange_rates = { EUR = 11.7 }"
    assert cli("check", "--config", save(tmp_path, text, "w.toml")).exit_code == 0


def preset_feed(platform, preset, *replies, currency="EUR", history_days=0):
    """Each reply is JSON, or a scripted reply in full."""
    platform.script = [r if isinstance(r, tuple) else (200, json.dumps(r), {}) for r in replies]
    api = {"preset": preset, "url": platform.url.removesuffix("/api"), "history_days": history_days}
    if preset == "octopus-agile":
        api["tariff"], currency = "E-1R-AGILE-24-10-01-C", "GBP"
    zone = "DK2" if preset == "energi-data-service" else "DE"
    return feeds_of(FeedSettings(price_zone=zone, api=api), currency=currency)[0]


def in_minutes(prices):
    starts, ends = ((edge - TODAY) / MINUTE for edge in (prices.start, prices.end))
    return list(zip(starts, ends, prices.value, strict=True))


def charts(*prices):
    seconds = [int(TODAY) + 900 * n for n in range(len(prices))]
    return {
        "license_info": "made up",
        "unix_seconds": seconds,
        "price": prices,
        "unit": "EUR / MWh",
    }


def danish(total, *quarters):
    def record(n):
        utc, local = (to_iso(TODAY + 900 * n + shift)[:-1] for shift in (0, 2 * HOUR))
        prices = {"DayAheadPriceEUR": n + 0.125, "DayAheadPriceDKK": n + 7.5}
        return {"TimeUTC": utc, "TimeDK": local, "PriceArea": "DK2", **prices}

    return {"total": total, "dataset": "DayAheadPrices", "records": list(map(record, quarters))}


def agile(following, *halves):
    def rate(n):
        span = {"valid_from": to_iso(TODAY + 1800 * n), "valid_to": to_iso(TODAY + 1800 * (n + 1))}
        return {"value_exc_vat": 10.0 + n, "value_inc_vat": 99, "payment_method": None, **span}

    return {"count": 3, "next": following, "results": list(map(rate, halves))}


def test_energy_charts(platform):
    prices = preset_feed(platform, "energy-charts", charts(1.5, -2, None, 0.25)).poll(NOON)
    assert in_minutes(prices) == [(0, 15, 1.5), (15, 30, -2), (45, 60, 0.25)]
    asked = {"bzn": "DE-LU", "start": f"{TODAY:.0f}", "end": f"{TODAY + 2 * DAY - 60:.0f}"}
    assert (platform.path, platform.asked) == ("/price", [asked])


@pytest.mark.parametrize(("currency", "first"), [("EUR", 0.125), ("DKK", 7.5)])
def test_energi_data_service_in_pages(currency, first, platform):
    pages = danish(3, 2, 1), danish(3, 0)
    prices = preset_feed(platform, "energi-data-service", *pages, currency=currency).poll(NOON)
    assert in_minutes(prices) == [(15 * n, 15 * n + 15, first + n) for n in range(3)]
    asked = {"start": "2024-06-10T00:00", "end": "2024-06-12T00:00", "limit": "0"}
    asked["filter"] = '{"PriceArea": ["DK2"]}'
    assert platform.asked == [asked, asked | {"offset": "2"}]
    assert (platform.path, prices.currency) == ("/dataset/DayAheadPrices", currency)


def test_octopus_agile_in_pages(platform):
    pages = agile(f"{platform.url}/elsewhere?page=2", 2, 1), agile(None, 0)
    prices = preset_feed(platform, "octopus-agile", *pages).poll(NOON)
    assert in_minutes(prices) == [(0, 30, 100), (30, 60, 110), (60, 90, 120)]
    asked = {"period_from": to_iso(TODAY), "period_to": to_iso(TODAY + 2 * DAY)}
    asked["page_size"] = "1500"
    assert platform.asked == [asked, asked | {"page": "2"}]
    assert platform.path == (
        "/v1/products/AGILE-24-10-01/electricity-tariffs/E-1R-AGILE-24-10-01-C/standard-unit-rates/"
    )


@pytest.mark.parametrize(
    ("preset", "reply"),
    [
        ("energy-charts", (404, "no content available", {})),
        ("energy-charts", charts()),
        ("energy-charts", charts(None, None)),
        ("energi-data-service", danish(0)),
        ("energi-data-service", (204, "", {})),
        ("octopus-agile", agile(None)),
    ],
)
def test_an_empty_reply_is_not_a_failure(preset, reply, platform):
    feed = preset_feed(platform, preset, reply)
    assert (feed.poll(NOON), feed.failures, len(platform.asked)) == (None, 0, 1)


@pytest.mark.parametrize(
    ("replies", "cause", "back_after_s"),
    [
        ([(429, "", {"Retry-After": "197"})], "too many requests", 197),
        ([(429, "Rate limit is exceeded. Try again in 43 seconds.", {})], "too many requests", 43),
        ([agile("more", 2), (429, "", {})], "too many requests", 600),
        ([agile("more", 2)] * 10, "more than 10 pages", 30),
        ([(404, "no such tariff", {})], "HTTP 404", 30),
        ([(200, "<html>maintenance", {})], "not the JSON", 30),
        ([{"detail": "changed"}], "not the JSON", 30),
        ([{"results": [{"note": "changed"}]}], "found no column", 30),
    ],
)
def test_a_preset_backs_off_and_recovers(replies, cause, back_after_s, platform, caplog):
    feed = preset_feed(platform, "octopus-agile", *replies, agile(None, 0))
    assert next(s for s in range(2000) if feed.poll(NOON + s) is not None) == back_after_s
    assert (feed.failures, cause in causes(caplog)) == (1, True)


def test_a_wait_may_be_given_as_a_date():
    times = {
        "Date": "Mon, 10 Jun 2024 10:00:00 GMT",
        "Retry-After": "Mon, 10 Jun 2024 10:01:30 GMT",
    }
    assert polled._asked_wait_s(httpx.Response(429, headers=times), b"") == 90


def test_a_web_page_that_is_not_found_is_no_empty_reply(platform, caplog):
    feed = preset_feed(platform, "energy-charts", (404, "<html>Not Found", {}))
    assert (feed.poll(NOON), feed.failures, "api.url" in causes(caplog)) == (None, 1, True)


def test_history_with_too_many_pages_is_asked_for_in_halves(platform):
    replies = agile(None, *range(96)), *[agile("more", -1)] * 10, agile(None, -1), agile(None, -97)
    feed = preset_feed(platform, "octopus-agile", *replies, history_days=4)
    found = [prices for s in range(0, 60, 5) if (prices := feed.poll(NOON + s))]
    starts = [asked["period_from"] for asked in platform.asked[-2:]]
    assert (len(found), feed.failures) == (3, 0)
    assert starts == [to_iso(TODAY - 2 * DAY), to_iso(TODAY - 4 * DAY)]


def test_prices_to_the_end_of_the_auctions_day_are_not_late_in_lisbon(make_context, redis):
    context = make_context(Settings(portfolios=[{"timezone": "Europe/Lisbon"}]))
    RedisPriceStore(redis).put("default", Prices.on(Slots(TODAY, HOUR, 48), [50] * 48))
    Forecaster(context).step(NOON + 6 * HOUR, [])
    assert context.registry.get_sample_value("wattherd_prices_late", {"portfolio": "default"}) == 0


def test_it_asks_often_only_while_prices_are_due(platform):
    feed, asked_at = api_feed(platform), []
    for minute in range(-90, 100):
        platform.published_until = TODAY + DAY * (1 + (minute > 12))
        if feed.poll(NOON + minute * MINUTE) is not None:
            asked_at.append(minute)
    assert asked_at == [-90, -30, 0, 5, 10, 15, 75]
    assert len(platform.asked) == 7


def test_history_and_missed_days_come_a_stretch_at_a_time(platform):
    feed = api_feed(platform, history_days=45)
    got = [prices for second in range(60) if (prices := feed.poll(NOON + second)) is not None]
    assert [len(prices) / 24 for prices in got] == [1, 30, 15]
    platform.published_until = TODAY + 9 * DAY
    got = [feed.poll(NOON + 4 * DAY + second) for second in (0, 10)]
    assert [(prices.start[0] - TODAY) / DAY for prices in got] == [4, 1]


@pytest.mark.parametrize("status", [200, 400])
def test_no_data_is_not_a_failure(status, platform):
    platform.script = [(status, acknowledgement(), {})]
    feed = api_feed(platform)
    assert (feed.poll(NOON), feed.failures) == (None, 0)
    assert len(feed.poll(NOON + 5 * MINUTE)) == 24


@pytest.mark.parametrize(
    ("replies", "cause", "back_after_s"),
    [
        ([(503, "down", {})] * 3, "HTTP 503", 30 + 60 + 120),
        ([(429, "", {})], "too many requests", 600),
        ([(429, "", {"Retry-After": "90"})], "too many requests", 90),
        ([(401, "", {})], "refused the token", 900),
        ([(302, "", {"Location": "/elsewhere"})], "HTTP 302", 30),
        ([(None, "", {})], "could not be reached", 30),
        ([(200, "<html>maintenance", {})], "not well-formed", 30),
        ([(200, "x" * 9000, {})], "too long", 30),
        ([(400, acknowledgement(f"bad query securityToken={TOKEN}"), {})], "bad query", 30),
        (
            [
                (
                    200,
                    a44(time_series(to_iso(TODAY), to_iso(NOON), {1: 1}, zone="10YFI-1--------U")),
                    {},
                )
            ],
            "FI",
            30,
        ),
    ],
)
def test_it_backs_off_recovers_and_never_logs_the_token(
    replies, cause, back_after_s, platform, caplog, monkeypatch
):
    monkeypatch.setattr(polled, "MAX_REPLY_BYTES", 8000)
    caplog.set_level(logging.DEBUG)
    platform.script, feed = list(replies), api_feed(platform)
    assert next(s for s in range(2000) if feed.poll(NOON + s) is not None) == back_after_s
    assert feed.failures == len(replies) == len(platform.asked) - 1
    assert cause in causes(caplog)
    assert TOKEN not in caplog.text + causes(caplog)


def test_the_token_may_come_from_a_file_or_the_environment(platform, tmp_path, monkeypatch, caplog):
    assert api_feed(platform, token=None).poll(NOON) is None
    assert (entsoe.TOKEN_VARIABLE in causes(caplog), platform.asked) == (True, [])
    assert api_feed(platform, token=None, token_file=save(tmp_path, TOKEN + "\n")).poll(NOON)
    monkeypatch.setenv(entsoe.TOKEN_VARIABLE, TOKEN)
    assert api_feed(platform, token=None).poll(NOON)


def test_settings_are_checked_before_anything_is_asked():
    assert TOKEN not in repr(FeedSettings(price_zone="NO3", entsoe={"token": TOKEN}))
    with pytest.raises(ValidationError, match="needs price_zone"):
        FeedSettings(entsoe={})
    with pytest.raises(ValidationError, match="use https"):
        FeedSettings(price_zone="NO3", entsoe={"url": "http://prices.invalid/api"})
    with pytest.raises(InputError, match="give its EIC code"):
        feeds_of(FeedSettings(price_zone="Atlantis", entsoe={}))
    assert feeds_of(FeedSettings()) == []


def folder_feed(folder, **given):
    return feeds_of(FeedSettings(folder=folder), **given)[0]


def test_a_file_is_read_once_it_has_stopped_changing_and_again_when_it_changes(tmp_path):
    feed = folder_feed(tmp_path, currency="NOK")
    save(tmp_path, hourly(to_iso(TODAY), [1]), "half.csv.part")
    save(tmp_path, hourly(to_iso(TODAY), [10]))
    assert feed.poll(0) is None
    save(tmp_path, hourly(to_iso(TODAY), [10, 11]))
    assert (feed.poll(5), feed.poll(6)) == (None, None)
    prices = feed.poll(10)
    assert (list(prices.value), prices.currency, feed.poll(15)) == ([10, 11], "NOK", None)
    save(tmp_path, hourly(to_iso(TODAY), [10, 12.5]))
    assert list((feed.poll(20) or feed.poll(25)).value) == [10, 12.5]


def test_the_newer_file_holds_and_a_bad_one_stops_nothing(tmp_path, caplog):
    os.utime(save(tmp_path, hourly(to_iso(TODAY), [10, 11, 12]), "z.csv"), (1, 1))
    save(tmp_path, hourly(to_iso(TODAY + HOUR), [99]), "a.csv")
    save(tmp_path, "time,USD/MWh\n2024-06-10T00:00Z,50", "dollars.csv")
    save(tmp_path, "a note", "note.txt")
    feed = folder_feed(tmp_path)
    assert list((feed.poll(0) or feed.poll(5)).value) == [10, 99, 12]
    assert (feed.poll(10), feed.failures) == (None, 2)
    assert "dollars.csv: these prices are in USD, not EUR" in causes(caplog)


def test_a_missing_folder_is_reported_once_and_waited_for(tmp_path):
    feed = folder_feed(tmp_path / "later")
    assert (feed.poll(0), feed.poll(5), feed.failures) == (None, None, 1)
    (tmp_path / "later").mkdir()
    save(tmp_path / "later", hourly(to_iso(TODAY), [10]))
    assert feed.poll(10) or feed.poll(15)


def test_prices_that_could_not_be_stored_are_offered_again(platform):
    feed, stored = api_feed(platform), []

    def store_is_down(prices):
        raise ConnectionError

    with pytest.raises(ConnectionError):
        feed.deliver(NOON, store_is_down)
    feed.deliver(NOON, stored.append)
    feed.deliver(NOON, stored.append)
    assert [len(prices) for prices in stored] == [24]


def test_both_feeds_reach_the_store_through_the_forecaster(platform, tmp_path, make_context, redis):
    api = {"url": platform.url, "token": TOKEN, "history_days": 0}
    feeds = {"folder": tmp_path, "price_zone": "NO3", "entsoe": api}
    context = make_context(Settings(portfolios=[{"feeds": feeds}]))
    service, store, now = Forecaster(context), RedisPriceStore(redis), NOON + 6 * HOUR

    def late():
        return context.registry.get_sample_value("wattherd_prices_late", {"portfolio": "default"})

    service.step(now, [])
    assert (list(store.get("default").value), late()) == ([42.5] * 24, 1)
    save(tmp_path, hourly(to_iso(TODAY + DAY), [70] * 24))
    for second in (10, 20):
        service.step(now + second, [])
    assert (list(store.get("default").value), late()) == ([42.5] * 24 + [70] * 24, 0)
