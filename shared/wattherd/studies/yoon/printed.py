"""The paper's numbers, and the synthetic price curves that stand in for its own."""

CITATION = (
    "S. H. Yoon, Y. G. Jin and Y. T. Yoon, “Dynamic Equivalent Battery as a Metric to Evaluate the "
    "Demand Response Performance of an EV Fleet”, 2018"
)
FIRST_HOUR = 12
ARRIVALS = {16: 34, 17: 46, 18: 55, 19: 59, 20: 55, 21: 46, 22: 34, 23: 22, 24: 12, 25: 6}
"""Table 4: the mean number by hour."""
INITIAL_SOC, TARGET_SOC = (0.45, 0.25, 0.1, 0.8), (0.9, 0.1, 0.8, 1.0)
"""Table 3: mean, deviation and bounds."""
STAY_BOUNDS_H = (4, 20)
STAY_DEVIATIONS_H = (1.0, 2.0, 3.0, 4.0, 5.0)
BASE_DEVIATION_H, PRICE_CASES_DEVIATION_H = 4.0, 2.0

TABLE_5 = {
    "direct_cost": (200.4, 197.8, 198.0, 195.7, 193.2),
    "optimal_cost": (166.3, 165.4, 167.5, 167.0, 165.9),
    "saving_percent": (17.03, 16.37, 15.38, 14.63, 14.14),
    "value_kwh": (573, 552, 525, 504, 490),
}
TABLE_6 = {
    "direct_cost": (199.5, 209.4, 189.5, 214.6, 184.4),
    "optimal_cost": (167.0, 175.4, 158.7, 179.1, 154.5),
    "saving_percent": (16.27, 16.27, 16.27, 16.51, 16.20),
    "value_kwh": (552, 552, 552, 576, 526),
}
TABLE_7 = {
    "value_percent": (100, 100, 100, 104.29, 95.32),
    "relative_saving_percent": (100, 100, 100, 101.43, 99.58),
}
"""With its two rows swapped back."""

CURVES = {
    "Y": (
        *(30, 30, 30, 31, 32, 34, 35, 33, 31, 29, 26, 23),
        *(21, 20, 19, 19, 20, 22, 26, 29, 30, 30, 30, 30),
    ),
    "Z": (
        *(21.6, 21.3, 21.0, 21.0, 21.3, 21.8, 22.9, 23.7, 23.9, 23.9, 23.9, 23.9),
        *(23.9, 23.9, 23.9, 24.2, 24.5, 25.0, 25.3, 24.7, 24.2, 23.7, 22.9, 22.1),
    ),
}
"""Hours 12 to 35. Y has a cheap night. Z was fitted to Table 5's VoDEB."""
