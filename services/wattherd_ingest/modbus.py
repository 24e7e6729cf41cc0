"""Polls a Modbus TCP meter on a thread of its own, and publishes on our meter topic."""

import logging
import threading
from typing import Any

from pydantic import ValidationError
from pymodbus import ModbusException
from pymodbus.client import ModbusTcpClient

from wattherd.domain.settings.meters import ModbusMeter
from wattherd.domain.time import Clock
from wattherd.messaging.bus.manual import ManualBus
from wattherd.messaging.message import message
from wattherd.messaging.payloads import MeterReading
from wattherd_ingest.meters import scaled

log = logging.getLogger(__name__)

TIMEOUT_S = 2.0


def read_meter(client: ModbusTcpClient, meter: ModbusMeter) -> MeterReading:
    kind = client.DATATYPE[meter.type.upper()]
    read = client.read_input_registers if meter.table == "input" else client.read_holding_registers

    def number(address: int) -> Any:
        reply = read(address, count=kind.value[1], device_id=meter.unit)
        if reply.isError():
            raise ModbusException(f"register {address} was refused, code {reply.exception_code}")
        return client.convert_from_registers(reply.registers, kind, meter.word_order)

    return scaled(meter, list(map(number, meter.current)), list(map(number, meter.power)))


class Poller(threading.Thread):
    """It has its own broker connection, so a slow meter holds up nothing else."""

    def __init__(self, id: str, meter: ModbusMeter, mqtt_url: str, clock: Clock) -> None:
        super().__init__(daemon=True)
        self._id, self._meter, self._mqtt_url, self._clock = id, meter, mqtt_url, clock
        self.stopping = threading.Event()

    def run(self) -> None:
        # It logs each failed connection; we log the first.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        meter, failing = self._meter, False
        client = ModbusTcpClient(meter.host, port=meter.port, timeout=TIMEOUT_S, retries=0)
        bus = ManualBus(self._mqtt_url, "", (), persistent=False)
        while not self.stopping.wait(meter.interval_s):
            bus.receive(0)
            try:
                at = self._clock.now()
                reading = read_meter(client, meter).model_copy(update={"at": at})
            except (ModbusException, ValidationError, OSError) as error:
                client.close()
                if not failing:
                    log.warning(
                        "cannot read a meter", extra={"meter": self._id, "cause": str(error)}
                    )
                failing = True
                continue
            failing = False
            if bus.connected:
                bus.publish(message("meters", self._id, "reading", reading))
        client.close()
        bus.close()
