"""Building meters that publish on our topic, or their own JSON on a topic of theirs."""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from pydantic import ValidationError

from wattherd.domain.model import explain
from wattherd.domain.settings.meters import Meter, ModbusMeter, MqttMeter
from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.messaging.payloads import MeterReading
from wattherd_ingest.validation import InvalidMessageError, check_size, read_payload


class MeterTopics:
    def __init__(self, meters: Sequence[Meter]) -> None:
        self._by_id = {meter.id: meter for meter in meters}
        self._mapped: defaultdict[str, list[tuple[Meter, MqttMeter]]] = defaultdict(list)
        for meter in meters:
            if meter.mqtt:
                self._mapped[meter.mqtt.topic].append((meter, meter.mqtt))
        self.subscriptions = (topics.every("meters", "reading"), *self._mapped)

    def read(self, received: Message, now: float) -> list[tuple[Meter, MeterReading]]:
        """Each reading has a time. One with none of its own is taken to be from now."""
        if received.retain:
            return []  # The broker kept it from some time that we cannot tell.
        if received.topic in self._mapped:
            found = [
                (m, _mapped(received.payload, fields)) for m, fields in self._mapped[received.topic]
            ]
        elif meter := self._by_id.get(topics.parse(received.topic).id):
            found = [(meter, read_payload(MeterReading, received.payload))]
        else:
            raise InvalidMessageError("unknown", "there is no such meter in the config file")
        return [
            (meter, reading.model_copy(update={"at": min(reading.at or now, now)}))
            for meter, reading in found
            if reading
        ]


def scaled(
    fields: MqttMeter | ModbusMeter, current: Sequence[float], power: Sequence[float]
) -> MeterReading:
    power_kw = [value * fields.power_scale for value in power]
    return MeterReading.model_validate(
        {
            "current_a": [value * fields.current_scale for value in current] or None,
            "phase_kw": power_kw if len(power_kw) == 3 else None,
            "power_kw": sum(power_kw) if power_kw else None,
        }
    )


def _mapped(payload: bytes, fields: MqttMeter) -> MeterReading | None:
    """None for a message about something else: meters put several kinds on one topic."""
    check_size(payload)
    try:
        document = json.loads(payload)
    except (ValueError, RecursionError):
        raise InvalidMessageError("malformed", "not JSON") from None
    values = {path: _number_at(document, path) for path in (*fields.current, *fields.power)}
    numbers = {path: value for path, value in values.items() if value is not None}
    if not numbers:
        return None
    if missing := sorted(values.keys() - numbers.keys()):
        raise InvalidMessageError("malformed", f"there is no number at {missing[0]}")
    try:
        return scaled(fields, *([numbers[p] for p in ps] for ps in (fields.current, fields.power)))
    except ValidationError as error:
        raise InvalidMessageError("malformed", explain(error)) from None


def _number_at(document: Any, path: str) -> float | None:
    try:
        for step in path.split("."):
            document = document[int(step)] if isinstance(document, list) else document[step]
        return None if isinstance(document, bool) else float(document)
    except (LookupError, TypeError, ValueError, OverflowError):
        return None
