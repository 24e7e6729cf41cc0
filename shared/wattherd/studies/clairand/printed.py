"""The paper's numbers, and the curves that were fitted to them."""

from dataclasses import dataclass

CITATION = (
    "J.-M. Clairand, J. Rodríguez-García and C. Álvarez-Bel, “Assessment of Technical and Economic "
    "Impacts of EV User Behavior on EV Aggregator Smart Charging”, DOI 10.35833/MPCE.2018.000840"
)
CARS = 500
REFERENCE = {"cost": 371.1, "energy_kwh": 5158.8, "unit_cost": 71.93}

# Fitted to Tables II to V and Table VI's blue columns. Many other curves fit as well.
FITTED_PRICES = (
    *(72.2, 64.5, 72.2, 72.2, 73.8, 73.6, 72.4, 65.7, 61.9, 70.8, 75.9, 77.1),
    *(76.0, 74.9, 76.3, 77.3, 81.5, 85.3, 75.2, 81.3, 88.5, 81.3, 76.9, 74.3),
)
EVENING_SHARE = 0.94
EVENING_ARRIVAL_H, DAYTIME_ARRIVAL_H = (18.99, 2.63), (10.72, 2.91)
"""Mean and standard deviation."""
EXTRA_KWH = (2, 3.165)
"""Shape and scale of the gamma distribution of energy above the minimum."""

DURATIONS_H = (
    (4, 2.7, 1.6, 0.6),
    (8, 5.3, 3.2, 1.1),
    (12, 8.0, 4.8, 1.7),
    (16, 10.7, 6.4, 2.2),
    (20, 13.3, 8.0, 2.8),
    (24, 16.0, 9.6, 3.3),
)
"""Table I: kWh, then green, blue and red."""


@dataclass(frozen=True)
class Sweep:
    parameter: str
    label: str
    table: str
    equation: int
    formula: tuple[float, ...]
    """The regression as printed, highest power first."""
    columns: tuple[str, ...]
    rows: tuple[tuple[float, ...], ...]
    """The parameter's value, then the columns."""

    @property
    def name(self) -> str:
        return f"table_{self.table.lower()}"

    @property
    def points(self) -> list[float]:
        return [float(row[0]) for row in self.rows]

    def printed(self, point: int) -> dict[str, float]:
        return dict(zip(self.columns, self.rows[point][1:], strict=True))


SWEEPS = (
    Sweep(
        "minimum_kwh",
        "Minimum energy, kWh",
        "II",
        18,
        (-0.288, 73.08),
        ("cost", "energy_kwh", "unit_cost"),
        (
            (4.0, 371.1, 5158.8, 71.93),
            (4.5, 387.7, 5397.4, 71.83),
            (5.0, 406.5, 5671.6, 71.67),
            (5.5, 422.4, 5914.7, 71.42),
            (6.0, 440.5, 6174.0, 71.35),
            (6.5, 455.8, 6404.8, 71.16),
            (7.0, 473.0, 6660.3, 71.02),
            (7.5, 490.8, 6920.4, 70.93),
            (8.0, 507.9, 7175.8, 70.78),
            (8.5, 524.2, 7415.8, 70.68),
            (9.0, 540.0, 7663.0, 70.47),
        ),
    ),
    Sweep(
        "delay_hours",
        "Delay, h",
        "III",
        19,
        (0.55, -1.0, 71.95),
        ("cost", "energy_kwh", "unit_cost"),
        (
            (0, 371.1, 5158.8, 71.93),
            (0.5, 370.2, 5181.4, 71.46),
            (1.0, 366.8, 5161.3, 71.08),
            (1.5, 364.1, 5157.6, 70.60),
            (2.0, 362.4, 5163.4, 70.18),
            (2.5, 360.2, 5166.1, 69.73),
            (3.0, 359.2, 5176.9, 69.40),
            (3.5, 355.8, 5152.1, 69.05),
            (4.0, 354.8, 5156.3, 68.81),
            (4.5, 353.1, 5155.9, 68.49),
            (5.0, 353.3, 5170.7, 68.33),
        ),
    ),
    Sweep(
        "green_percent",
        "Green share, %",
        "IV",
        20,
        (-0.05, 74.9),
        ("cost", "energy_kwh", "unit_cost"),
        (
            (0, 384.5, 5161.7, 74.94),
            (10, 383.3, 5178.3, 74.45),
            (20, 379.5, 5163.5, 73.94),
            (30, 378.4, 5180.6, 73.46),
            (40, 374.9, 5167.8, 72.97),
            (50, 372.4, 5169.1, 72.47),
            (60, 371.1, 5158.8, 71.93),
            (70, 368.1, 5181.0, 71.46),
            (80, 364.9, 5170.3, 70.99),
            (90, 361.9, 5169.2, 70.43),
            (100, 359.3, 5162.0, 70.02),
        ),
    ),
    Sweep(
        "green_kw",
        "Green power, kW",
        "V",
        21,
        (-0.687, 5.27, 65.63),
        ("green_cost", "cost", "green_energy_kwh", "energy_kwh", "green_unit_cost", "unit_cost"),
        (
            (0.5, 194.6, 356.2, 3105.2, 5229.1, 62.68, 68.11),
            (0.7, 199.3, 358.7, 3108.6, 5206.5, 64.13, 68.89),
            (0.9, 203.4, 362.3, 3096.6, 5195.8, 65.68, 69.74),
            (1.1, 207.9, 364.6, 3094.7, 5168.2, 67.18, 70.55),
            (1.3, 212.0, 367.9, 3097.7, 5162.8, 68.45, 71.26),
            (1.5, 215.6, 371.1, 3096.1, 5158.8, 69.64, 71.93),
            (1.8, 220.2, 375.7, 3098.6, 5164.9, 71.08, 72.75),
            (2.1, 224.7, 379.6, 3099.3, 5159.7, 72.50, 73.57),
            (2.4, 228.0, 382.4, 3097.7, 5154.2, 73.60, 74.20),
            (2.7, 230.5, 385.3, 3094.7, 5158.1, 74.48, 74.69),
            (3.0, 232.4, 386.5, 3091.1, 5146.8, 75.18, 75.10),
        ),
    ),
    Sweep(
        "blue_kw",
        "Blue power, kW",
        "VI",
        22,
        (-0.19, 0.18, 72.75),
        ("blue_cost", "cost", "blue_energy_kwh", "energy_kwh", "blue_unit_cost", "unit_cost"),
        (
            (1.25, 105.2, 393.8, 1552.6, 5275.2, 67.76, 74.66),
            (1.50, 107.3, 394.0, 1549.3, 5249.8, 69.24, 75.05),
            (1.75, 109.4, 394.5, 1552.9, 5233.9, 70.44, 75.37),
            (2.00, 110.4, 393.8, 1542.4, 5201.6, 71.56, 75.71),
            (2.25, 111.9, 393.8, 1543.0, 5186.6, 72.50, 75.93),
            (2.50, 113.8, 395.7, 1551.5, 5192.6, 73.34, 76.21),
            (3.00, 115.3, 395.9, 1546.1, 5175.3, 74.59, 76.49),
            (3.50, 116.8, 396.2, 1545.3, 5164.2, 75.56, 76.73),
            (4.00, 117.8, 396.9, 1541.6, 5155.6, 76.41, 76.98),
            (4.50, 119.1, 397.6, 1548.3, 5158.9, 76.90, 77.08),
            (5.00, 119.3, 397.3, 1542.5, 5146.7, 77.37, 77.20),
        ),
    ),
)
