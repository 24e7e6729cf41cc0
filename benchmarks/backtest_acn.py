"""Wattherd beside ACN-Sim's earliest-deadline and least-laxity schedulers, under a binding limit.

python benchmarks/backtest_acn.py --peers VENV/bin/python --sessions ACN_CSV --from D --to D

VENV holds requirements-acn.txt. Both sides get the same sessions, rounded to five minutes, with
their true departure and energy at plug-in; chargers of 32 A at 208 V; one site limit; and the
time-of-use tariff that ACN-Sim ships for Caltech. The days must not span a change of the clock.
"""

import json
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from wattherd.cli.input_options import input_options
from wattherd.cli.output import print_table
from wattherd.domain.series import Prices
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, Slots, local_instant, to_datetime
from wattherd.planning import warm_up
from wattherd.simulation.backtest import baselines
from wattherd.simulation.backtest.case import Case
from wattherd.simulation.backtest.costs import settle
from wattherd.simulation.backtest.steering import steer

STEP_S, MAX_KW = 300, 32 * 208 / 1000


def on_the_grid(sessions):
    arrival, departure = (t // STEP_S * STEP_S for t in (sessions.arrival, sessions.departure))
    rounded = replace(sessions, arrival=arrival, departure=departure)
    return replace(rounded, max_kw=np.full(len(rounded), MAX_KW)).take(departure > arrival)


def run_peer(python, cars, slots, limit_kw, timezone):
    columns = zip(cars.station, cars.arrival, cars.departure, cars.energy_kwh, strict=True)
    case = {
        "start": to_datetime(slots.start, timezone).replace(tzinfo=None).isoformat(),
        "periods": slots.count,
        "limit_kw": limit_kw,
        "cars": [
            {"station": station, "from": slots.index(a), "to": slots.index(d), "kwh": kwh}
            | {"max_kw": MAX_KW}
            for station, a, d, kwh in columns
        ],
    }
    command = [python, "-W", "ignore", Path(__file__).with_name("backtest_acn_peer.py")]
    done = subprocess.run(
        command, input=json.dumps(case), stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout)


def compare(python, inputs, limit_kw):
    sessions, days = on_the_grid(inputs.all_sessions), (inputs.first_day, inputs.last_day)
    cars, timezone = sessions.arriving(*days, inputs.timezone), inputs.timezone
    start = local_instant(days[0], timezone)
    slots = Slots.covering(start, cars.departure.max() + 2 * DAY, STEP_S)
    peer = run_peer(python, cars, slots, limit_kw, timezone)
    price = np.array(peer["price_per_mwh"])

    def row(name, kw, cpu_s):
        kwh = np.array(kw) * slots.hours
        cost, share = kwh @ price[: len(kwh)] / 1000, kwh.sum() / cars.energy_kwh.sum()
        figures = f"{kwh.sum():,.1f}", f"{share:.2%}", f"{cost:,.2f}"
        per_mwh = f"{1000 * cost / kwh.sum():.2f}"
        return f"{limit_kw:g}", name, *figures, per_mwh, f"{max(kw):.1f}", f"{cpu_s:.1f}"

    settings = Settings(
        timezone=timezone,
        portfolios=[{"market": "spot", "timezone": timezone, "currency": "USD"}],
        nodes=[{"id": "site", "limit_kw": limit_kw}],
        planning={"step_minutes": STEP_S // 60},
    )
    played = np.searchsorted(sessions.arrival, start) + np.arange(len(cars))
    case = Case.of(settings, sessions, Prices.on(slots, price), played=played, days=days)
    rows = [row(f"ACN-Sim, {name}", **found) for name, found in peer["schedulers"].items()]
    for name, play in (("Wattherd", steer), ("Oracle", baselines.oracle)):
        started = time.process_time()
        rows.append(row(name, settle(case, play(case)).kw, time.process_time() - started))
    return rows


@click.command()
@input_options(sessions="required")
@click.option("--peers", "python", required=True, help="The Python that has acnportal.")
@click.option("--limit-kw", "limits_kw", type=float, multiple=True, default=[20.0, 30.0])
def main(inputs, python, limits_kw):
    if not (inputs.first_day and inputs.last_day):
        raise click.UsageError("choose the days with --from and --to")
    warm_up()
    print_table(
        ("Limit, kW", "", "kWh", "Delivered", "USD", "USD/MWh", "Peak, kW", "CPU s"),
        [row for limit_kw in limits_kw for row in compare(python, inputs, limit_kw)],
        left=2,
    )


if __name__ == "__main__":
    main()
