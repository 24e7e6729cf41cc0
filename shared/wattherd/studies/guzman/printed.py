"""The paper's numbers, in euros."""

CITATION = (
    "C. P. Guzmán, A. Lekidis, P. Padiaditis, P. M. S. Carvalho and H. Morais, “Intelligent "
    "Participation of Electric Vehicles in Demand Response Programs”"
)
NON_PARTICIPANT_COST, NON_PARTICIPANT_PEAK_KW = 2441.38, 1147.91
OPPORTUNITY_COSTS = {2: 69.92, 7: 70.63}

_LEAST = (1695.3, 1651.6, 1994.99, 1690.3, 1649.0, 1690.5, 1645.1, 1695.3, 1652.8)
COSTS = {
    "II": {
        1: (2464.1, 3042.6, 2497.67, 2307.8, 2715.3, 1720.6, 1717.8, 2156.0, 2393.9),
        2: _LEAST,
        3: (*_LEAST[:2], 1996.70, *_LEAST[3:]),
        4: _LEAST,
        5: (1696.5, 1655.6, 1995.30, 1691.5, 1653.0, 1691.1, 1647.4, 1696.5, 1656.8),
    },
    "III": {
        1: (2464.1, 3042.6, 2434.33, 2307.8, 2715.3, 1720.6, 1717.8, 2156.0, 2393.9),
        6: (-248.2, -1023.7, 785.78, -250.6, -1019.4, -253.72, -1031.5, -246.6, -1013.2),
    },
    "IV": {
        1: (2376.7, 2457.96, 2311.7, 2280.5, 2630.7, 1633.25, 1633.18, 2068.7, 2309.3),
        6: (-181.11, -921.62, 737.54, -183.5, -918.33, -186.63, -929.35, -179.17, -906.82),
    },
}
"""By table and objective, in the order of `model.PROGRAMMES`."""
