import csv
import json

import numpy as np
import pytest

from tests.support.sample_files import SESSIONS, save
from wattherd.domain.errors import InputError
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import from_iso
from wattherd.files.prices import read_prices
from wattherd.files.reading import ReadOptions
from wattherd.files.sessions import read_sessions
from wattherd.files.write import write_csv, write_prices, write_sessions


@pytest.fixture
def read(tmp_path):
    def run(text, timezone="Europe/Berlin", **options):
        return read_sessions(save(tmp_path, text), ReadOptions(timezone=timezone, **options))

    return run


@pytest.mark.parametrize(
    "text",
    [
        "Plug-in time,Unplug time,Energy (Wh)\n2024-01-13 17:00,2024-01-14 06:00,12500",
        "Date,Time,Duration (min),kWh\n13/01/2024,17:00,780,12.5",
        "Start,Duration,kWh delivered\n2024-01-13 17:00,13:00:00,12.5",
        "Start,Duration,Energy\n2024-01-13 17:00,12h 60min,12.5",
        "Datum;Beginn;Ende;Geladene Energie [kWh]\n13.01.2024;17:00;06:00;12,5",
        "Date de début;Date de fin;Énergie (kWh)\n13/01/2024 17:00;14/01/2024 06:00;12,5",
        "Fecha inicio;Hora inicio;Fecha fin;Hora fin;Consumo kWh\n"
        "13/01/2024;17:00;14/01/2024;06:00;12,5",
        "Starttid;Sluttid;Forbruk (kWh)\n13.01.2024 17:00;14.01.2024 06:00;12,5",
        "UTCTransactionStart,UTCTransactionStop,TotalEnergy\n"
        "2024-01-13 16:00,2024-01-14 05:00,12.5",
        "Start Date,Start Time Zone,End Date,End Time Zone,Energy (kWh)\n"
        "1/13/2024 08:00,PST,1/13/2024 21:00,PST,12.5",
        '[{"startedAt": "2024-01-13T16:00Z", "endedAt": "2024-01-14T05:00Z", "energyWh": 12500}]',
    ],
)
def test_columns_are_known_by_their_usual_names(text, read):
    sessions = read(text).data
    assert list(sessions.arrival) == [from_iso("2024-01-13T16:00Z")]
    assert (list(sessions.stay_hours), list(sessions.energy_kwh)) == ([13], [12.5])


LOCAL = "Start,End,kWh\n2024-02-01 17:00,2024-02-01 19:00,12"
OTHERS = {"arrival": "rein", "departure": "Raus"}


@pytest.mark.parametrize(
    ("text", "flag", "options"),
    [
        (LOCAL.replace("2024-02-01", "01/02/2024"), "--date-order", {"date_order": "dmy"}),
        (LOCAL.replace("2024-02-01", "02/01/2024"), "--date-order", {"date_order": "mdy"}),
        (LOCAL.replace("kWh", "Energy") + "000", "--energy-unit", {"energy_unit": "Wh"}),
        (
            "Start,Duration,kWh\n2024-02-01 17:00,120,12",
            "--duration-unit",
            {"duration_unit": "min"},
        ),
        (LOCAL.replace("Start,End", "Rein,Raus"), "--column arrival=", {"columns": OTHERS}),
        (LOCAL.replace(",12", ',"12,000"'), "--decimal", {"decimal": "comma"}),
    ],
)
def test_what_cannot_be_told_is_refused_and_a_flag_settles_it(text, flag, options, read):
    with pytest.raises(InputError, match=rf"line \d: .*{flag}"):
        read(text)
    sessions = read(text, **options).data
    assert list(sessions.arrival) == [from_iso("2024-02-01T16:00Z")]
    assert (list(sessions.stay_hours), list(sessions.energy_kwh)) == ([2], [12])


def test_zoneless_times_need_a_zone_and_zoned_ones_are_not_moved(read):
    with pytest.raises(InputError, match=r"line 2: .*--timezone"):
        read(LOCAL, timezone=None)
    assert read(SESSIONS, timezone="Asia/Tokyo").data.arrival[0] == from_iso("2024-03-04T17:00Z")


def test_one_row_in_the_other_date_order_is_noticed_among_many(read):
    rows = ["13/01/2024 17:00,2,5"] * 900
    rows[451] = "01/14/2024 17:00,2,5"
    with pytest.raises(InputError, match=r"line 453: .*both"):
        read("Start,Duration (h),kWh\n" + "\n".join(rows))


def test_stays_across_clock_changes_last_their_real_time(read):
    sessions = read(
        "Start,End,kWh\n2024-03-30 22:00,2024-03-31 06:00,1\n2024-03-31 02:30,2024-03-31 03:10,1\n"
        "2024-10-26 22:00,2024-10-27 06:00,1\n2024-10-27 02:45,2024-10-27 02:15,1"
    ).data
    np.testing.assert_allclose(sessions.stay_hours, [7, 2 / 3, 9, 0.5])


def test_each_unusable_row_is_counted_once_with_its_line(read):
    found = read(
        SESSIONS + "c,soon,,,7,\nd,2024-03-15T06:00Z,,,7,\n"
        "e,2024-03-15T06:00Z,2024-03-15T07:00Z,NaN,7,\nf,2024-03-15T06:00Z,2024-03-15T05:00Z,0,7,\n"
        "g,2024-03-15T06:00Z,2024-03-15T07:00Z,0,7,\nh,2024-03-15T06:00Z,2024-03-15T07:00Z,1,inf,\n"
    ).found
    assert {group.reason: group.lines for group in found.skipped_rows} == {
        "no_plug_in": [4],
        "no_plug_out": [5],
        "no_energy": [6],
        "plug_out_not_after_plug_in": [7],
        "energy_not_positive": [8],
        "max_kw_not_positive": [9],
    }
    assert (found.rows, found.usable) == (8, 2)


def test_swapped_days_and_months_are_repaired_only_when_stays_show_them(read):
    stays = [("05-03", "06-03"), ("12-03", "03-13"), ("03-13", "03-14")]
    rows = "".join(f"2018-{start} 22:00,2018-{end} 06:00,5\n" for start, end in stays)
    reading = read("Start,End,kWh\n" + rows)
    assert list(reading.data.stay_hours) == [8, 8, 8]
    assert reading.data.arrival[0] == from_iso("2018-03-05T21:00Z")
    assert "swapped in 2 plug-in dates" in reading.found.assumed[0]
    honest = read("Start,End,kWh\n" + rows + "2018-03-05 22:00,2018-03-06 06:00,5\n")
    assert not any("swapped" in text for text in honest.found.assumed)


def test_copies_of_the_outcome_never_pass_for_what_a_driver_said(read):
    sessions = read(
        "arrival,departure,requested_energy (kWh),delivered_energy (kWh),"
        "estimated_departure,claimed\n"
        "2019-09-01T09:00Z,2019-09-01T10:00Z,3,3.01,2019-09-01T10:00Z,False\n"
        "2019-09-01T10:00Z,2019-09-01T12:00Z,10,2,2019-09-01T15:00Z,True\n"
    ).data
    np.testing.assert_equal(sessions.stated_energy_kwh, [np.nan, 10])
    np.testing.assert_equal(sessions.stated_departure, [np.nan, from_iso("2019-09-01T15:00Z")])


def test_acn_gives_the_first_request_even_from_a_download_that_stops_early(read):
    item = {
        "connectionTime": "Tue, 01 Dec 2020 13:00:00 GMT",
        "disconnectTime": "Tue, 01 Dec 2020 19:00:00 GMT",
        "kWhDelivered": 7.877,
        "timezone": "America/Los_Angeles",
        "userInputs": [{"kWhRequested": 15.5}, {"kWhRequested": 8}],
    }
    reading = read('{"_meta": {}, "_items": [' + json.dumps(item) + ",\n", timezone=None)
    assert (reading.data.energy_kwh[0], reading.data.stated_energy_kwh[0]) == (7.877, 15.5)
    assert reading.found.timezone == "America/Los_Angeles"


def test_rows_alike_are_two_cars_unless_something_says_they_are_one(read):
    reading = read(LOCAL + "\n" + LOCAL.splitlines()[1])
    assert (len(reading.data), reading.found.suspect) == (2, {"repeat_of_an_earlier_row": 1})
    assert list(read(SESSIONS.replace("\nb,", "\na,")).data.id) == ["a", "a#2"]


def test_overlapping_exports_join(tmp_path):
    later = SESSIONS.replace("2024-03-04", "2024-03-03")
    reading = read_sessions([save(tmp_path, SESSIONS, "1.csv"), save(tmp_path, later, "2.csv")])
    assert list(reading.data.id) == ["a", "a#2", "b"]
    assert reading.found.skipped == {"also_in_an_earlier_file": 1}


TEXTS = ["=1+1", "+1", "-x", "@SUM(A1)", "'=kept", "\t=1", "a;=1", 'say "hi", ø', "NA", "007", "-5"]


def test_our_own_files_read_back_unchanged(tmp_path):
    arrival = 1.7e9 + 0.25 + np.arange(len(TEXTS))
    written = Sessions.of(
        *(arrival, arrival + 9000, 1 / 3),
        id=TEXTS,
        user=TEXTS,
        max_kw=np.nan,
        product="green",
        arrival_soc=0.2,
        battery_kwh=60,
        stated_departure=arrival + 9000,
        stated_energy_kwh=1 / 3,
    )
    write_sessions(tmp_path / "s.csv", written)
    np.testing.assert_equal(vars(read_sessions(tmp_path / "s.csv").data), vars(written))

    prices = Prices(
        np.array([0, 7200]) + 1.7e9, np.array([3600, 8100]) + 1.7e9, np.array([-0.125, 1e-7]), "NOK"
    )
    write_prices(tmp_path / "p.csv", prices)
    np.testing.assert_equal(vars(read_prices(tmp_path / "p.csv").data), vars(prices))


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_written_text_is_a_formula(separator, tmp_path):
    write_csv(tmp_path / "t.csv", ["=name"], [[text] for text in [*TEXTS, " =1", -2.5, np.nan]])
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert [cell for cell in cells if cell.lstrip()[:1] in tuple("=+-@")] == ["-5", "-2.5"]


def test_each_cell_is_read_in_the_unit_that_it_carries(read):
    rows = (f"2024-03-14 17:00,2024-03-15 06:00,{e}\n" for e in ("900 Wh", "500 Wh", "5 kWh"))
    sessions = read("Start,End,Energy (kWh)\n" + "".join(rows)).data
    assert sessions.energy_kwh.tolist() == [0.9, 0.5, 5]


def test_a_meters_register_is_not_taken_for_a_spreadsheets_date(read):
    sessions = read(
        "Meter start,Meter stop,Start time,Stop time,kWh\n"
        "45000.5,45012.5,2024-03-14 17:00,2024-03-15 06:00,12\n"
    ).data
    assert (sessions.arrival[0], sessions.stay_hours[0]) == (from_iso("2024-03-14T16:00Z"), 13)
