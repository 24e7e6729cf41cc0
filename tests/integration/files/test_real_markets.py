"""Real imbalance, intraday and reserve prices against the counts and means listed with them."""

import numpy as np
import pytest

from tests.support import REAL_DATA
from wattherd.files.prices import read_imbalance_prices, read_prices
from wattherd.files.reading import ReadOptions

pytestmark = pytest.mark.usefixtures("real_data")

AFRR = {"price": "GERMANY_AVERAGE_CAPACITY_PRICE_[(EUR/MW)/h]"}


def path(name):
    found = list((REAL_DATA / "markets").glob(f"*/*{name}*"))
    return found[0] if len(found) == 1 else pytest.skip(f"there is no file of {name}")


@pytest.mark.parametrize(
    ("name", "zone", "count", "mean"),
    [
        ("dayahead_SE3", "SE3", 34_151, 55.486),
        ("mimer_fcr_SE-DK2", "fcr_n_price_eur_mw", 20_039, 35.539),
        ("nordpool_dayahead", "SE3", 28_128, 59.808),
        ("nordpool_ida1", "DE-LU", 54_240, 92.649),
        ("nordpool_ida2", "DK2", 55_296, 86.529),
        ("nordpool_ida3", "SE3", 27_696, 55.096),
        # Without 2024-10-27, which was forced to 24 rows. With it the means are 102.459 and 38.653.
        ("continuous_DE", None, 3_408 - 24, 102.763),
        ("continuous_SE3", None, 3_408 - 24, 38.931),
        ("aep_estimate", "DE-LU", 35_136 - 3, 84.069),
        ("id_aep", "DE-LU", 35_136, 83.781),
        ("regelleistung_fcr", None, 2_196, 65.068),
        ("afrr", "POS", 2_928 / 2, 12.063),
        ("afrr", "NEG", 2_928 / 2, 11.627),
        ("eds_elspot", "DK2", 26_304, 52.031),
        ("eds_fcr", "FCR_D_UpPriceEUR", 8_760, 39.609),
        # Without 2019-03-31 02:00, an hour that did not exist. With it the mean is 28.525.
        ("mimer_fcr_SE_2019", "FCR-N", 26_304 - 1, 28.524),
    ],
)
def test_prices(name, zone, count, mean):
    options = ReadOptions(price_zone=zone, columns=AFRR if name == "afrr" else {})
    prices = read_prices(path(name), options).data
    assert (len(prices), prices.currency) == (count, "EUR")
    assert prices.value.mean() == pytest.approx(mean, abs=5e-4)


@pytest.mark.parametrize(
    ("name", "count", "mean"),
    [
        ("esett", 80_127 - 71, 46.003),
        ("rebap", 35_136, 85.772),
        ("balancing_DK2_2019", 17_518, 35.114),
        ("balancing_DK2_2021", 8_759, 86.327),
        ("imbalance_DK1", 5_128, 90.656),
    ],
)
def test_imbalance_prices(name, count, mean):
    both = read_imbalance_prices(path(name)).data
    for side in (both.long, both.short):
        assert (len(side), side.value.mean()) == (count, pytest.approx(mean, abs=5e-4))


def test_two_publishers_agree_on_se3_in_every_interval():
    names = ("dayahead_SE3", "nordpool_dayahead")
    ours, theirs = (read_prices(path(name), ReadOptions(price_zone="SE3")).data for name in names)
    ours = ours.between(theirs.start[0], theirs.end[-1])
    np.testing.assert_array_equal([ours.start, ours.end], [theirs.start, theirs.end])
    np.testing.assert_allclose(ours.value, theirs.value, atol=0.011)
