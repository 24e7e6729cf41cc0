"""The published JSON schemas. `python -m wattherd.messaging.schemas docs/schemas` writes them."""

import json
import sys
from pathlib import Path

from pydantic import BaseModel

from wattherd.domain.flex import AreaFlex
from wattherd.domain.grid import TemporaryLimit
from wattherd.domain.grid_events import GridEvent, GridReceipt
from wattherd.messaging import payloads
from wattherd.settlement.demand_response import EventReport

PUBLISHED: dict[str, type[BaseModel]] = {
    "event": payloads.Event,
    "telemetry": payloads.Telemetry,
    "status": payloads.Status,
    "ack": payloads.Ack,
    "command": payloads.Command,
    "receipt": payloads.Receipt,
    "reading": payloads.MeterReading,
    "limit": TemporaryLimit,
    "prices": payloads.PriceList,
    "flex": AreaFlex,
    "grid-event": GridEvent,
    "grid-receipt": GridReceipt,
    "grid-report": EventReport,
}


def schema_text(name: str) -> str:
    return json.dumps(PUBLISHED[name].model_json_schema(), indent=2, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    for each in PUBLISHED:
        Path(sys.argv[1], f"{each}.json").write_text(schema_text(each), encoding="utf-8")
