"""Price and load tables, A44 and OMIE, on small files of our own."""

import json

import numpy as np
import pytest

from tests.support.sample_files import a44, acknowledgement, hourly, save, time_series
from wattherd.domain.errors import InputError
from wattherd.domain.time import HOUR, from_iso
from wattherd.files.a44 import NoPricesError
from wattherd.files.gaps import fill_gaps
from wattherd.files.load import read_base_load
from wattherd.files.prices import read_imbalance_prices, read_prices
from wattherd.files.reading import ReadOptions

BERLIN = "Europe/Berlin"


@pytest.fixture
def read(tmp_path):
    def run(*texts, reader=read_prices, **options):
        paths = [save(tmp_path, text, f"{number}.csv") for number, text in enumerate(texts)]
        return reader(paths, ReadOptions(**options))

    return run


def minutes(series):
    return list((series.end - series.start) / 60)


AREAS = {"deliveryStart": "2024-01-31T23:00:00Z", "entryPerArea": {"NO1": 9, "NO3": 125}}


@pytest.mark.parametrize(
    ("text", "options", "currency"),
    [
        ("Zeit von;Zeit bis;Preis (ct/kWh)\n01.02.2024 00:00;01.02.2024 01:00;12,5", {}, "EUR"),
        ("Dato;Time;NO1 (øre/kWh)\n01.02.2024;1;12,5", {}, "NOK"),
        ("valid_from,valid_to,rate (p/kWh)\n2024-01-31T23:00Z,2024-02-01T00:00Z,12.5", {}, "GBP"),
        ("time,price\n2024-02-01 00:00,0.125", {"price_unit": "SEK/kWh"}, "SEK"),
        ("year,month,day,hour,usd_per_mwh\n2024,2,1,0,125", {}, "USD"),
        ("2024-01-31T23:00Z,125", {}, "EUR"),
        ("Interval end,Price\n2024-02-01 01:00,125", {}, "EUR"),
        ("start,end,price\n2024-02-01 00:00,2024-02-01 00:59:59,125", {}, "EUR"),
        ("when,a,b\n2024-02-01 00:00,9,125", {"columns": {"price": "b"}}, "EUR"),
        ("time (UTC+2),price\n2024-02-01 01:00,125", {}, "EUR"),
        (
            "HourDK;HourUTC;PriceArea;SpotPriceDKK\n1.1.2000 0:00;2024-01-31 23:00;DK1;9\n"
            "1.1.2000 0:00;2024-01-31 23:00;DK2;125",
            {"price_zone": "dk2"},
            "DKK",
        ),
        (
            "Delivery Start (CET);Delivery End (CET);NO1 Price (EUR);NO3 Price (EUR)\n"
            "01.02.2024 00:00:00;01.02.2024 01:00:00;9;125",
            {"price_zone": "Trondheim"},
            "EUR",
        ),
        (
            "Elspot Prices in NOK/MWh,,,\n,Hours,SYS,Tr.heim\n01-02-2024,00\xa0-\xa001,9,125",
            {"price_zone": "NO3", "timezone": "Asia/Tokyo"},
            "NOK",
        ),
        (
            "Start date;End date;Belgium [€/MWh] Original resolutions;Germany/Luxembourg [€/MWh]\n"
            "Feb 1, 2024 12:00 AM;Feb 1, 2024 1:00 AM;1,022.27;125.00",
            {"timezone": "Asia/Tokyo"},
            "EUR",
        ),
        (
            json.dumps({"multiAreaEntries": [AREAS], "currency": "NOK"}),
            {"price_zone": "NO3"},
            "NOK",
        ),
        ('{"unix_seconds": [1706742000], "price": [0.125], "unit": "EUR/kWh"}', {}, "EUR"),
    ],
)
def test_layouts_and_units(text, options, currency, read):
    prices = read(text, **{"timezone": BERLIN} | options).data
    assert (list(prices.start), minutes(prices)) == ([from_iso("2024-01-31T23:00Z")], [60])
    assert (list(prices.value), prices.currency) == ([125], currency)


SPRING, AUTUMN = [0, 1, *range(3, 24)], [0, 1, 2, *range(2, 24)]
LABELS = {
    "start": lambda day, hour, number: f"{day} {hour:02}:00,",
    "range": lambda day, hour, number: f"{day},{hour:02}:00-{hour + 1:02}:00",
    "end": lambda day, hour, number: f"{day},{hour + 1:02}:00",
    "hour ending": lambda day, hour, number: f"{day},{hour + 1}",
    "period": lambda day, hour, number: f"{day},{number + 1}",
}


@pytest.mark.parametrize("direction", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize("style", LABELS)
@pytest.mark.parametrize(
    ("day", "hours", "offset"), [("2024-03-31", SPRING, "+01"), ("2024-10-27", AUTUMN, "+02")]
)
def test_clock_change_days_have_23_and_25_hours(day, hours, offset, style, direction, read):
    rows = [f"{LABELS[style](day, hour, n)},{10 + n}\n" for n, hour in enumerate(hours)]
    prices = read("date,hour,price\n" + "".join(rows[::direction]), timezone=BERLIN).data
    assert list(prices.value) == [10 + n for n in range(len(hours))]
    assert list(prices.start) == [
        from_iso(f"{day}T00:00{offset}") + HOUR * n for n in range(len(hours))
    ]
    assert set(minutes(prices)) == {60}


def test_the_later_entsoe_export_with_zone_marks_and_two_auctions(read):
    labels = (
        "26/10/2025 02:30:00 (CEST) - 26/10/2025 02:45:00 (CEST)",
        "26/10/2025 02:45:00 (CEST) - 26/10/2025 02:00:00 (CET)",
        "26/10/2025 02:00:00 (CET) - 26/10/2025 02:15:00 (CET)",
    )
    text = "MTU (CET/CEST),Area,Sequence,Day-ahead Price (EUR/MWh),Intraday Price (EUR/MWh)\n"
    text += "".join(f"{mtu},BZN|DE-LU,Sequence {n},{n}0,77\n" for mtu in labels for n in (2, 1))
    prices = read(text, price_zone="DE").data
    assert (list(prices.value), minutes(prices), prices.gaps()) == ([10] * 3, [15] * 3, [])
    assert prices.start[0] == from_iso("2025-10-26T00:30Z")
    with pytest.raises(InputError, match="--price-zone FI is not among its prices: 'DE-LU'"):
        read(text, price_zone="FI")


def test_an_export_of_the_morning_auction_alone_is_refused(read):
    text = "MTU (UTC),Sequence,Day-ahead Price (EUR/MWh)\n26/10/2025 02:30:00,Sequence 2,77"
    with pytest.raises(InputError, match="no day-ahead prices of the coupled auction"):
        read(text)


def test_winter_time_in_summer_is_read_as_written_with_a_notice(read):
    reading = read("start,price\n2024-07-01 01:00 CET,50\n2024-07-01 02:00 CET,50")
    assert reading.data.start[0] == from_iso("2024-07-01T00:00Z")
    assert reading.found.assumed == ["took CET as winter time in summer too, as written"]


def test_hours_across_the_columns(read):
    hours = ",".join(map(str, range(1, 25)))
    prices = read(f"Date,{hours}\n2024-01-01,{hours}\n2024-01-02,{hours}", timezone="UTC").data
    assert (list(prices.value), prices.gaps()) == ([*range(1, 25)] * 2, [])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,price\n2024-02-01 00:00,50", "line 2: .*--price-timezone"),
        ("time,price\n2024-02-01T00:00Z,0.12", "line 1: .*--price-unit"),
        ("time,NO1,NO2\n2024-02-01T00:00Z,50,50", "--price-zone: 'NO1', 'NO2'"),
        ("time,price\n01/02/2024 00:00Z,50", "line 2: .*--date-order"),
        ("time,price (kr/kWh)\n2024-02-01T00:00Z,1", "--price-unit NOK/kWh"),
        (hourly("2024-02-01T00:00Z", [5, 6], 0), "line 3: .* 6 here and 5 in line 2"),
        (hourly("2024-02-01T00:00Z", ["NaN"]), "line 2: no row is usable"),
    ],
)
def test_what_cannot_be_told_is_refused(text, cause, read):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_files_join_across_the_change_to_quarter_hours(read):
    hours, quarters = (
        hourly("2025-09-30T20:00Z", [5, 6, 20]),
        hourly("2025-09-30T22:00Z", [10, 20, 20, 30], 900),
    )
    reading = read(quarters, hours, hours)
    assert list(reading.data.value) == [5, 6, 10, 20, 20, 30]
    assert reading.found.skipped == {
        "repeat_of_an_earlier_row": 3,
        "also_given_in_shorter_intervals": 1,
    }
    with pytest.raises(InputError, match="leave one file out"):
        read(quarters, hourly("2025-09-30T20:00Z", [5, 6, 21]))
    in_one = hourly("2025-09-30T20:00Z", [5, 6]) + quarters.partition("\n")[2]
    assert minutes(read(in_one).data) == [60, 60, 15, 15, 15, 15]


def test_files_of_two_zones_or_currencies_do_not_join(read):
    one, other = "time,{}\n2024-02-01T00:00Z,50", "time,{}\n2024-02-01T01:00Z,50"
    with pytest.raises(InputError, match="two zones"):
        read(one.format("NO1"), other.format("SE3"))
    with pytest.raises(InputError, match="two currencies"):
        read(one.format("EUR/MWh"), other.format("NOK/MWh"))


def test_gaps_stay_gaps_until_filled_from_the_past(read):
    values = [*range(10, 82)]
    lines = hourly("2024-02-01T00:00Z", values).splitlines(keepends=True)
    prices = read("".join(lines[:3] + lines[4:31] + lines[41:])).data
    assert [(end - start) / HOUR for start, end in prices.gaps()] == [1, 10]
    values[2], values[30:40] = values[1], values[6:16]
    assert list(fill_gaps(prices).value) == values


def test_imbalance_prices_keep_their_direction(read):
    text = (
        "ISP (UTC),- Imbalance Price (EUR/MWh),+ Imbalance Price (EUR/MWh)\n2024-02-01 00:00,90,20"
    )
    both = read(text, reader=read_imbalance_prices).data
    assert (list(both.long.value), list(both.short.value)) == ([20], [90])


def test_pjm_rows_that_were_replaced_are_skipped(read):
    reading = read(
        "datetime_beginning_utc,pnode_name,system_energy_price_da,total_lmp_da,row_is_current\n"
        "1/2/2025 5:00:00 AM,HUB,1,20,False\n1/2/2025 5:00:00 AM,HUB,1,21,True\n"
    )
    assert (list(reading.data.value), reading.data.start[0]) == (
        [21],
        from_iso("2025-01-02T05:00Z"),
    )
    assert reading.found.skipped == {"replaced_by_a_later_version": 1}


HOURS = ("2024-10-05T22:00Z", "2024-10-06T02:00Z")


def test_a44_repeats_omitted_points_only_in_a_curve_of_blocks(read):
    assert list(read(a44(time_series(*HOURS, {1: 5, 3: 7}))).data.value) == [5, 5, 7, 7]
    plain = read(a44(time_series(*HOURS, {1: 5, 3: 7}, curve="A01"))).data
    assert (list(plain.value), len(plain.gaps())) == ([5, 7], 1)


def test_a44_takes_the_coupled_auction(read):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    intraday = "<contract_MarketAgreement.type>A07</contract_MarketAgreement.type>"
    others = [
        time_series(*HOURS, {1: 99}, extra=extra) for extra in (f"<{tag}>2</{tag}>", intraday)
    ]
    document = a44(*others, time_series(*HOURS, {1: 99}, 15), time_series(*HOURS, {1: 5}))
    assert list(read(document).data.value) == [5] * 4


def test_a44_errors(read):
    with pytest.raises(InputError, match="line 4: position '9' is not from 1 to 4"):
        read(a44(time_series(*HOURS, {1: 5, 9: 7})))
    with pytest.raises(InputError, match="within 50 years"):
        read(a44(time_series(HOURS[0], "9000-01-01T00:00Z", {1: 5})))
    with pytest.raises(InputError, match="not well-formed"):
        read(a44(time_series(*HOURS, {1: 5}))[:-40])
    with pytest.raises(NoPricesError, match="No matching data"):
        read(acknowledgement())


def test_omie_has_portugal_first_and_later_versions_hold(tmp_path):
    for version, spain in ((1, 30), (2, 31)):
        rows = "".join(f"2024;10;27;{period};20.5;{spain};\r\n" for period in range(1, 26))
        save(tmp_path, f"MARGINALPDBC;\r\n{rows}*\r\n", f"marginalpdbc_20241027.{version}")
    reading = read_prices(tmp_path, ReadOptions(timezone="Asia/Tokyo"))
    assert (list(reading.data.value), reading.data.start[0]) == (
        [31] * 25,
        from_iso("2024-10-26T22:00Z"),
    )
    assert "took the prices of 'ES'" in reading.found.assumed[0]
    assert set(read_prices(tmp_path, ReadOptions(price_zone="Portugal")).data.value) == {20.5}


def test_an_old_omie_report_is_in_cents_per_kwh(read):
    text = (
        "OMIE - Mercado de electricidad;Fecha Emisión :31/12/2008 - 10:00;;01/02/2009;\n\n;1;2;\n"
    )
    text += "Precio marginal en el sistema español (Cent/kWh);  4,125;  3,900;\n"
    prices = read(text.encode("latin-1")).data
    assert (list(prices.value), prices.start[0]) == ([41.25, 39], from_iso("2009-01-31T23:00Z"))


def quarter_hours(name, values):
    rows = (f"2024-02-01 {n // 4:02}:{n % 4 * 15:02},{value}\n" for n, value in enumerate(values))
    return f"time,{name}\n" + "".join(rows)


@pytest.mark.parametrize(
    ("name", "values", "options"),
    [
        ("Load (kW)", [8, 4, 4], {}),
        ("power_W", [8000, 4000, 4000], {}),
        ("Verbrauch [kWh]", [2, 1, 1], {}),
        ("value", [2, 1, 1], {"load_unit": "kWh"}),
        ("Meter reading (kWh)", [500, 502, 503, 504], {}),
        ("shape", [2, 1, 1], {"yearly_kwh": 16 / 3 * 8760}),
    ],
)
def test_load_comes_out_in_kw(name, values, options, read):
    load = read(quarter_hours(name, values), reader=read_base_load, timezone=BERLIN, **options).data
    np.testing.assert_allclose(load.value, [8, 4, 4])
    assert (load.start[0], minutes(load)) == (from_iso("2024-01-31T23:00Z"), [15] * 3)


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        (quarter_hours("load", [2, 1]), "--load-unit"),
        (quarter_hours("a kW,b kW", ["2,1"]), "--column load="),
        ("Data;Hora;BTN A;BTN B;BTN C\n1/fev/2023;00:15;0,1;0,2;0,3", "--base-load-yearly-kwh"),
    ],
)
def test_a_load_that_cannot_be_told_names_its_flag(text, flag, read):
    with pytest.raises(InputError, match=flag):
        read(text, reader=read_base_load, timezone=BERLIN)


READINGS = [f"2024-02-01T0{hour}:00Z,{5000 + hour**2}\n" for hour in range(8)]


@pytest.mark.parametrize(
    ("heading", "rows"),
    [("Time", READINGS[::-1]), ("Time", READINGS[:4] + READINGS[3:]), ("End time", READINGS)],
    ids=["newest first", "a row twice", "named as ends"],
)
def test_a_meters_readings_are_paired_by_their_times(heading, rows, read):
    load = read(f"{heading},Meter reading (kWh)\n" + "".join(rows), reader=read_base_load).data
    assert load.start[0] == from_iso("2024-02-01T00:00Z")
    assert load.value.tolist() == [1, 3, 5, 7, 9, 11, 13]


@pytest.mark.parametrize(
    ("row", "cause"),
    [("2024-02-01T08:00Z,2", "reading falls"), ("2024-02-01T07:00Z,5050", "at the same time")],
)
def test_a_meter_that_contradicts_itself_is_refused(row, cause, read):
    with pytest.raises(InputError, match=f"line 10: .*{cause}"):
        read("Time,Meter reading (kWh)\n" + "".join(READINGS) + row, reader=read_base_load)


def test_a44_is_held_to_a_currency_code_and_to_possible_prices(read):
    text = a44(time_series("2024-03-03T23:00Z", "2024-03-04T01:00Z", {1: 50, 2: 1e300}))
    assert read(text).found.skipped == {"no_price": 1}
    with pytest.raises(InputError, match="'<B>EURO' is not a currency"):
        read(text.replace(">EUR<", ">&lt;b>euro<"))
