"""The published JSON schemas. `python -m wattherd.runtime.schemas docs/schemas` writes them."""

import json
import sys
from pathlib import Path

from pydantic import BaseModel

from wattherd.domain.flex import AreaFlex
from wattherd.domain.grid import TemporaryLimit
from wattherd.domain.grid_events import GridEvent, GridReceipt
from wattherd.market.demand_response import EventReport
from wattherd.runtime import messages

PUBLISHED: dict[str, type[BaseModel]] = {
    "event": messages.Event,
    "telemetry": messages.Telemetry,
    "status": messages.Status,
    "ack": messages.Ack,
    "command": messages.Command,
    "receipt": messages.Receipt,
    "reading": messages.MeterReading,
    "limit": TemporaryLimit,
    "prices": messages.PriceList,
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
