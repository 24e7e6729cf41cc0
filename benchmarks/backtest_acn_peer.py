"""Runs ACN-Sim's schedulers on the case that backtest_acn.py sends, and prints one JSON object.

It needs only requirements-acn.txt. Arrivals and departures are numbers of five-minute periods.
"""

import json
import sys
import time
from datetime import datetime

from acnportal import acnsim, algorithms
from acnportal.signals.tariffs import TimeOfUseTariff

MINUTES, VOLTS = 5, 208
SORTS = {
    "earliest deadline": algorithms.earliest_deadline_first,
    "least laxity": algorithms.least_laxity_first,
}


def simulate(case, sort):
    """The site's kW in each period."""
    stations = sorted({car["station"] for car in case["cars"]})
    network = acnsim.sites.simple_acn(stations, voltage=VOLTS, aggregate_cap=case["limit_kw"])
    events = acnsim.EventQueue()
    for number, car in enumerate(case["cars"]):
        battery = acnsim.Battery(car["kwh"], 0, car["max_kw"])
        ev = acnsim.EV(car["from"], car["to"], car["kwh"], car["station"], str(number), battery)
        events.add_event(acnsim.PluginEvent(car["from"], ev))
    scheduler, start = algorithms.SortedSchedulingAlgo(sort), datetime.fromisoformat(case["start"])
    simulator = acnsim.Simulator(network, scheduler, events, start, MINUTES, verbose=False)
    simulator.run()
    return acnsim.aggregate_power(simulator).tolist()


def main():
    case = json.load(sys.stdin)
    tariff = TimeOfUseTariff("sce_tou_ev_4_march_2019")
    start = datetime.fromisoformat(case["start"])
    per_kwh = tariff.get_tariffs(start, case["periods"], MINUTES)
    result = {"price_per_mwh": [1000 * price for price in per_kwh], "schedulers": {}}
    for name, sort in SORTS.items():
        started = time.process_time()
        kw = simulate(case, sort)
        result["schedulers"][name] = {"kw": kw, "cpu_s": time.process_time() - started}
    json.dump(result, sys.stdout)


if __name__ == "__main__":
    main()
