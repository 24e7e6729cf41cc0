"""Small synthetic files for the readers' tests."""

from wattherd.domain.time import from_iso, to_iso

SESSIONS = (
    "id,arrival,departure,energy_kwh,max_kw,site\n"
    "a,2024-03-04T17:00:00Z,2024-03-05T06:00:00Z,12.5,7.2,Tromsø\n"
    "b,2024-03-14T18:30:00Z,2024-03-15T06:00:00Z,34.25,11,Oslo\n"
)


def save(folder, text, name="file.csv"):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def hourly(first, values, step_s=3600):
    """A price file of our own."""
    starts = (from_iso(first) + step_s * number for number in range(len(values)))
    rows = (f"{to_iso(start)},{value}\n" for start, value in zip(starts, values, strict=True))
    return "start,price\n" + "".join(rows)


def time_series(start, end, points, minutes=60, curve="A03", extra="", zone="10YNO-3--------J"):
    written = "\n".join(
        f"<Point><position>{position}</position><price.amount>{price}</price.amount></Point>"
        for position, price in points.items()
    )
    return (
        f"<TimeSeries><in_Domain.mRID>{zone}</in_Domain.mRID>{extra}"
        "<currency_Unit.name>EUR</currency_Unit.name>"
        f"<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>{curve}</curveType>"
        f"<Period><timeInterval><start>{start}</start><end>{end}</end></timeInterval>"
        f"<resolution>PT{minutes}M</resolution>\n{written}</Period></TimeSeries>"
    )


def a44(*series):
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n<Publication_MarketDocument '
        'xmlns="urn:iec62325.351:tc57wg16:451-3:publicationdocument:7:3">'
        f"<type>A44</type>{''.join(series)}</Publication_MarketDocument>"
    )


def acknowledgement(reason="No matching data found"):
    return (
        '<Acknowledgement_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-1:'
        f'acknowledgementdocument:7:0"><Reason><code>999</code><text>{reason}</text></Reason>'
        "</Acknowledgement_MarketDocument>"
    )
