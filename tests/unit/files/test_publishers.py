"""What publishers leave unsaid or get wrong, on small synthetic files in their layouts."""

import json

import pytest

from tests.support.sample_files import save
from wattherd.domain.errors import InputError
from wattherd.domain.time import from_iso
from wattherd.files.inspection import inspect_files
from wattherd.files.prices import read_imbalance_prices, read_prices
from wattherd.files.reading import ReadOptions


@pytest.fixture
def read(tmp_path):
    def run(content, reader=read_prices, **options):
        text = content if isinstance(content, str) else json.dumps(content)
        return reader(save(tmp_path, text), ReadOptions(**options))

    return run


def intervals(prices, first):
    """Minutes from `first` to each start and end, with the price."""
    starts, ends = ((edge - from_iso(first)) / 60 for edge in (prices.start, prices.end))
    return list(zip(starts, ends, prices.value, strict=True))


def test_a_column_of_zones_settles_the_repeated_hour_in_any_order(read):
    both = read(
        "Datum;Zeitzone;von;bis;Einheit;reBAP unterdeckt;reBAP ueberdeckt\n"
        "26.10.2025;CET;02:00;02:15;EUR/MWh;30,5;3\n26.10.2025;CEST;02:45;02:00;EUR/MWh;20;2\n"
        "26.10.2025;CET;02:15;02:30;EUR/MWh;40;4\n",
        read_imbalance_prices,
    ).data
    assert intervals(both.short, "2025-10-26T00:45Z") == [(0, 15, 20), (15, 30, 30.5), (30, 45, 40)]
    assert list(both.long.value) == [2, 3, 4]


@pytest.mark.parametrize(("zone", "hour"), [("UTC", 12), ("Europe/Helsinki", 9), ("+02:00", 10)])
def test_a_column_of_zones_holds_over_the_fleets_zone(zone, hour, read):
    prices = read(f"start,timezone,price\n2025-07-01 12:00,{zone},50", timezone="Asia/Tokyo").data
    assert prices.start[0] == from_iso(f"2025-07-01T{hour:02}:00Z")


def test_an_end_an_hour_past_the_next_start_is_corrected(read):
    text = (
        "time_start,time_end,SEK_per_kWh,EUR_per_kWh\n"
        "2025-10-26T02:45+02:00,2025-10-26T03:00+01:00,0.55,0.05\n"
        "2025-10-26T02:00+01:00,2025-10-26T02:15+01:00,0.66,0.06\n"
    )
    reading = read(text)
    assert intervals(reading.data, "2025-10-26T00:45Z") == [(0, 15, 50), (15, 30, 60)]
    assert "took the prices in EUR" in reading.found.assumed[0]
    assert "an hour past the next start" in reading.found.assumed[1]
    assert list(read(text, currency="SEK").data.value) == [550, 660]
    with pytest.raises(InputError, match="remove one"):
        read(text.replace("03:00+01:00", "02:30+01:00"))


def test_aemo_labels_the_end_on_a_clock_with_no_summer_time(read):
    rows = [f"SA1,2026/01/10 00:{minute:02}:00,1500,{minute}.5,TRADE\n" for minute in (5, 10)]
    prices = read("REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE\n" + "".join(rows)).data
    assert intervals(prices, "2026-01-09T14:00Z") == [(0, 5, 5.5), (5, 10, 10.5)]
    assert prices.currency == "AUD"


def test_octopus_is_in_pence(read):
    rate = {"value_exc_vat": 20, "value_inc_vat": 21, "valid_from": "2026-01-10T00:00:00Z"}
    reply = {"next": None, "results": [rate | {"valid_to": "2026-01-10T00:30:00Z"}]}
    prices = read(reply).data
    assert (intervals(prices, "2026-01-10T00:00Z"), prices.currency) == ([(0, 30, 200)], "GBP")
    assert list(read(reply, price_zone="value_inc_vat").data.value) == [210]


@pytest.mark.parametrize(
    ("unit", "price", "currency"),
    [("GBp/kWh", 200, "GBP"), ("GBP/kWh", 20000, "GBP"), ("EURc/kWh", 200, "EUR")],
)
def test_hundredths_in_a_currencys_code(unit, price, currency, read):
    for name, options in ((f"rate ({unit})", {}), ("rate", {"price_unit": unit})):
        prices = read(f"time,{name}\n2026-01-10T00:00Z,20", **options).data
        assert (list(prices.value), prices.currency) == ([price], currency)


def test_a_unit_with_an_unknown_word_is_refused(read):
    with pytest.raises(InputError, match="bani/kWh is no unit we know"):
        read("time,price\n2026-01-10T00:00Z,20", price_unit="bani/kWh")
    in_the_header = "time,Pret (bani/kWh)\n2026-01-10T00:00Z,20"
    with pytest.raises(InputError, match="bani/kWh is no unit we know"):
        read(in_the_header)
    prices = read(in_the_header, price_unit="RON cent/kWh").data
    assert (prices.value[0], prices.currency) == (200, "RON")


@pytest.mark.parametrize(
    ("name", "price", "currency"),
    [
        ("Cena (gr/kWh)", 200, "PLN"),
        ("price_eurocents_kwh", 200, "EUR"),
        ("Price (A$/MWh)", 20, "AUD"),
        ("Price (US$/MWh)", 20, "USD"),
        ("Cena (Kč/MWh)", 20, "CZK"),
    ],
)
def test_money_is_read_by_its_local_name(read, name, price, currency):
    prices = read(f"time,{name}\n2026-01-10T00:00Z,20").data
    assert (prices.value[0], prices.currency) == (price, currency)


def test_a_bare_dollar_gives_way_to_a_currency_that_is_named(read):
    assert read("time,price (NZD/MWh)\n2026-01-10T00:00Z,$20").data.currency == "NZD"
    bare = "time,price ($/MWh)\n2026-01-10T00:00Z,20"
    assert read(bare).data.currency == "USD"
    assert read(bare, price_unit="CAD/MWh").data.currency == "CAD"


def test_a_header_and_its_cells_must_agree_on_the_currency(read):
    with pytest.raises(InputError, match="several currencies: 'EUR', 'NOK'"):
        read("time,price (EUR/MWh)\n2026-01-10T00:00Z,20 NOK")


def test_a_flag_does_not_relabel_a_publishers_currency(read):
    row = {"value_exc_vat": 20, "valid_from": "2026-01-10T00:00Z", "valid_to": "2026-01-10T00:30Z"}
    reading = read({"next": "page 2", "results": [row]}, price_unit="EUR cent/kWh")
    assert (reading.data.value[0], reading.data.currency) == (200, "GBP")
    assert "the file's own unit holds, not EUR cent/kWh" in reading.found.assumed
    assert "one page of a longer reply" in reading.found.assumed[0]


def test_json_with_our_column_names_is_not_taken_for_our_layout(read):
    prices = [{"start": "2026-01-10T00:00Z", "price": 20}]
    assert "'price' is per MWh; --price-unit says otherwise" in read(prices).found.assumed
    assert read({"uom": "ct/kWh", "prices": prices}).data.value[0] == 200
    stated = read({"meta": {"unit": "øre/kWh", "currency": "NOK"}, "prices": prices}).data
    assert (stated.value[0], stated.currency) == (200, "NOK")
    assert read([*prices, ["2026-01-10T01:00Z", 30]]).found.skipped == {"no_time": 1}


def test_lists_that_are_named_for_zones_are_chosen_from(read):
    zones = {z: [{"start": "2026-01-10T00:00Z", "price": p}] for z, p in (("NO1", 20), ("NO2", 30))}
    assert list(read(zones, price_zone="NO2").data.value) == [30]
    with pytest.raises(InputError, match="--price-zone: 'NO1', 'NO2'"):
        read(zones)


def test_a_price_column_that_is_passed_over_is_named(read):
    reading = read("start,spot_price_eur_mwh,retail_price_eur_mwh\n2026-01-10T00:00Z,20,200")
    assert reading.data.value[0] == 20
    assert reading.found.assumed[0].startswith("did not read 'retail_price_eur_mwh'")


@pytest.mark.parametrize("name", ["time (end of interval)", "Time (hour ending)", "IntervalEndUTC"])
def test_a_time_that_is_said_to_end_its_interval_does(read, name):
    prices = read(f"{name},price_eur_mwh\n2026-01-10T01:00Z,20\n2026-01-10T02:00Z,30").data
    assert intervals(prices, "2026-01-10T00:00Z") == [(0, 60, 20), (60, 120, 30)]


def test_all_that_is_assumed_of_an_unknown_publisher_is_said(read):
    text = "stamp,price\n2026-01-10T01:00Z,20\n2026-01-10T02:00Z,30"
    said = " ".join(read(text, inspect_files)[1].found.assumed)
    for guess in ("look like prices", "starts its interval", "per MWh", "took EUR"):
        assert guess in said
    ending = read(text, columns={"end": "stamp"}).data
    assert intervals(ending, "2026-01-10T00:00Z") == [(0, 60, 20), (60, 120, 30)]
    not_ours = read("start,price,demand\n2026-01-10T01:00Z,20,7").found
    assert "'price' is per MWh; --price-unit says otherwise" in not_ours.assumed


def test_lists_with_the_same_fields_are_joined_and_the_others_named(read):
    def hour(number):
        return {"total": number / 10, "startsAt": f"2026-01-10T0{number}:00:00.000+01:00"}

    info = {"current": hour(1), "today": [hour(1), hour(2) | {"a": 1}], "tomorrow": [hour(3)]}
    reading = read({"homes": [{"id": "a", "priceInfo": info, "owners": [{"name": "A"}]}]})
    assert list(reading.data.value) == [100, 200, 300]
    assert reading.found.assumed[:2] == [
        "joined the lists 'today', 'tomorrow'",
        "did not read the records in 'current (one record)', 'owners'",
    ]


CHARGES = [
    {
        "carConnected": f"2026-01-1{day}T17:0{day}:11Z",
        "carDisconnected": f"2026-01-1{day}T2{day}:00:00Z",
        "kiloWattHours": 10 + day,
        "pricePerKwh": 2.5,
        "readings": [{"at": f"2026-01-1{day}T18:0{n}:00Z", "kw": 7} for n in range(3)],
    }
    for day in (1, 2)
]


@pytest.mark.parametrize(
    "content",
    [
        CHARGES,
        "start,end,kwh,price\n2026-01-11T17:01Z,2026-01-11T21:00Z,11,250\n"
        "2026-01-12T17:02Z,2026-01-12T22:00Z,12,250",
    ],
    ids=["JSON", "CSV"],
)
def test_a_price_column_does_not_make_sessions_pass_for_prices(content, read):
    kind, reading = read(content, inspect_files)
    assert (kind, list(reading.data.energy_kwh)) == ("sessions", [11, 12])
    assert ("did not read the records in 'readings'" in reading.found.assumed) == (
        content is CHARGES
    )
    with pytest.raises(InputError, match="look like charging sessions"):
        read(content)


@pytest.mark.parametrize("rows", [1, 60], ids=["one by one", "by column"])
@pytest.mark.parametrize("name", ["CET", "heure normale d’Europe centrale"])
def test_a_french_export_with_times_as_javascript_prints_them(name, rows, read):
    stay = ";".join(f"Sat Jan 10 2026 {hour}:04:09 GMT+0100 ({name})" for hour in (17, 19))
    text = "Date de début;Date de fin;L'énergie (Wh)\n" + f"{stay};7500\n" * rows
    sessions = read(text, inspect_files)[1].data
    assert list(sessions.arrival) == [from_iso("2026-01-10T16:04:09Z")] * rows
    assert (set(sessions.stay_hours), set(sessions.energy_kwh)) == ({2}, {7.5})


def test_watt_hours_that_may_have_a_thousands_separator_are_not_guessed(read):
    text = "Start;End;Energy (Wh)\n2026-01-10T17:00Z;2026-01-10T19:00Z;12.500"
    with pytest.raises(InputError, match="--decimal"):
        read(text, inspect_files)
    assert list(read(text, inspect_files, decimal="comma")[1].data.energy_kwh) == [12.5]


@pytest.mark.parametrize(
    ("day", "labels", "offset"),
    [
        ("2025-10-26", ["00:00", "01:00", "02:00", "02:01", "03:00"], "+02"),
        ("2026-03-29", [f"{hour:02}:00" for hour in range(23)], "+01"),
    ],
)
def test_mimers_labels_at_clock_changes(day, labels, offset, read):
    rows = "".join(f"{day} {label},{n + 10}\n" for n, label in enumerate(labels))
    prices = read("Period,FCR-N Pris (EUR/MW)\n" + rows).data
    wanted = [(60 * n, 60 * n + 60, n + 10) for n in range(len(labels))]
    assert intervals(prices, f"{day}T00:00{offset}") == wanted
