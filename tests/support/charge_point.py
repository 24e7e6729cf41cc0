"""A scripted OCPP charger on a real socket.

Every frame that the gateway sends it is checked by the `ocpp` library's own validator.
"""

import base64
import json
import threading
import time
from contextlib import suppress
from decimal import Decimal
from itertools import count
from urllib.parse import quote

import numpy as np
from ocpp.messages import get_validator
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from wattherd.domain.time import to_iso
from wattherd_simulator.ocpp.profiles import HeldProfile, ProfileStack

VERSIONS = ("1.6", "2.0.1", "2.1")
SETTINGS_16 = {"ChargingScheduleAllowedChargingRateUnit": "Current", "RateUnit": "A"}
WAIT_S = 30
POWER = "Power.Active.Import"
REJECTED = {"status": "Rejected"}


def soon(condition):
    deadline = time.monotonic() + WAIT_S
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.002)
    return found


class ChargePoint:
    """`script` maps an action to a function that may answer in the charger's place: with a
    result, with the code of a CALLERROR, or with SILENCE."""

    SILENCE = object()

    def __init__(
        self, bench, id, version, *, settings=None, script=None, password=None, user=None,
        gateway=-1, ssl=None, subprotocols=(),
    ):  # fmt: skip
        self.bench, self.version = bench, version
        self.settings = SETTINGS_16 if settings is None else settings
        self.script = script or {}
        self.received, self.faults, self.order = [], [], []
        self.stack = ProfileStack()
        self.session = self.started_at = None
        self.sent = self.handled = 0
        self.closed = threading.Event()
        self._ids, self._actions, self._answers = count(), {}, {}
        self._sending = threading.Lock()
        headers = {}
        if password is not None:
            secret = password if isinstance(password, bytes) else password.encode()
            token = base64.b64encode(f"{user or id}:".encode() + secret).decode()
            headers["Authorization"] = f"Basic {token}"
        self.socket = connect(
            f"{bench.urls[gateway]['ocpp_tls_url' if ssl else 'ocpp_url']}/{quote(id, safe='')}",
            subprotocols=[f"ocpp{version}"] if subprotocols == () else subprotocols,
            additional_headers=headers,
            ssl=ssl,
            proxy=None,
            ping_interval=None,
        ).__enter__()
        self._reader = threading.Thread(target=self._read)
        self._reader.start()

    def close(self):
        self.socket.close()
        self._reader.join()

    def _read(self):
        with suppress(ConnectionClosed):
            for text in self.socket:
                self._handle(json.loads(text), json.loads(text, parse_float=Decimal))
                self.handled += 1
        self.closed.set()

    def _check(self, kind, action, payload):
        validator = get_validator(kind, action, self.version, parse_float=Decimal)
        self.faults += [f"{action}: {error.message}" for error in validator.iter_errors(payload)]

    def _handle(self, frame, exact):
        if frame[0] != 2:
            if frame[0] == 3:
                self._check(3, self._actions[frame[1]], exact[2])
            self.order.append(f"answer to {self._actions.get(frame[1])}")
            self._answers[frame[1]] = frame
            return
        _, id, action, payload = frame
        self._check(2, action, exact[3])
        self.received.append((action, payload))
        self.order.append(action)
        answer = self.script[action](payload) if action in self.script else None
        answer = self._obey(action, payload) if answer is None else answer
        if answer is not self.SILENCE:
            self.send([4, id, answer, "", {}] if isinstance(answer, str) else [3, id, answer])

    def _obey(self, action, payload):
        if action == "GetConfiguration":
            keys = [key for key in payload.get("key", self.settings) if key in self.settings]
            entries = [{"key": k, "readonly": True, "value": self.settings[k]} for k in keys]
            return {"configurationKey": entries}
        if action == "GetVariables":
            return {"getVariableResult": list(map(self._variable, payload["getVariableData"]))}
        if action == "SetVariables":
            named = {key: payload["setVariableData"][0][key] for key in ("component", "variable")}
            return {"setVariableResult": [named | {"attributeStatus": "Accepted"}]}
        if action == "SetChargingProfile":
            number = payload.get("connectorId", payload.get("evseId"))
            profile = HeldProfile.read(number, body(payload))
            if self.version != "1.6" and self.stack.has_rival(profile):
                return REJECTED
            self.stack = self.stack.setting(profile)
        if action == "ClearChargingProfile":
            before, self.stack = self.stack, self.stack.cleared(payload)
            return {"status": "Unknown" if self.stack == before else "Accepted"}
        return {"status": "Unlocked" if action == "UnlockConnector" else "Accepted"}

    def _variable(self, asked):
        if (value := self.settings.get(asked["variable"]["name"])) is None:
            return asked | {"attributeStatus": "UnknownVariable"}
        return asked | {"attributeStatus": "Accepted", "attributeValue": value}

    def send(self, frame):
        with self._sending:
            self.sent += 1
            self.socket.send(frame if isinstance(frame, str | bytes) else json.dumps(frame))

    def post(self, action, payload):
        """Send a call. Returns a function that gives its answer, or None while there is none."""
        id = f"c{next(self._ids)}"
        self._actions[id] = action
        self.send([2, id, action, payload])
        return lambda: self._answers.get(id)

    def call(self, action, payload):
        """The result, or the code of the error."""
        return soon(self.post(action, payload))[2]

    def calls(self, action):
        return [payload for name, payload in list(self.received) if name == action]

    def profiles(self, purpose="TxProfile"):
        bodies = map(body, self.calls("SetChargingProfile"))
        return [found for found in bodies if found["chargingProfilePurpose"] == purpose]

    def allows_a(self, *after_s, car_phases, **options):
        """The same on each phase, for a car that uses so many."""
        return [round(kw / 0.69, 1) for kw in self.allows_kw(*after_s, car=car_phases, **options)]

    def allows_kw(self, *after_s, connector=1, started_at=None, session=None, stack=None, car=3):
        """What its profiles let a car draw so many seconds from now."""
        per_phase_kw, phases = (stack or self.stack).kw_per_phase(
            connector,
            session or self.session,
            started_at or self.started_at,
            self.bench.now + np.array(after_s or (0,), float),
            230,
            3,
            car,
        )
        return [round(float(kw), 3) for kw in per_phase_kw * phases]

    def stamp(self, ago_s=0):
        return to_iso(self.bench.now - ago_s)

    def boot(self, firmware="1"):
        if self.version == "1.6":
            about = {"chargePointVendor": "ExampleCo", "chargePointModel": "Box1"}
            return self.call("BootNotification", about | {"firmwareVersion": firmware})
        about = {"vendorName": "ExampleCo", "model": "Box1", "firmwareVersion": firmware}
        return self.call("BootNotification", {"reason": "PowerUp", "chargingStation": about})

    def event(self, type, ago_s=0, wh=None, state=None, **more):
        info = {"transactionId": self.session} | ({"chargingState": state} if state else {})
        payload = {"eventType": type, "triggerReason": "Trigger", "seqNo": 0}
        payload |= {"timestamp": self.stamp(ago_s), "transactionInfo": info}
        if wh is not None:
            payload["meterValue"] = [
                {"timestamp": self.stamp(ago_s), "sampledValue": [{"value": wh}]}
            ]
        return "TransactionEvent", payload | more

    def start_call(self, wh=5000, ago_s=0, connector=1, tag="TAG-A"):
        self.started_at = self.bench.now - ago_s
        if self.version == "1.6":
            payload = {"connectorId": connector, "idTag": tag, "meterStart": wh}
            return "StartTransaction", payload | {"timestamp": self.stamp(ago_s)}
        self.session = f"t{connector}-{self.started_at:.0f}"
        token = {"idToken": tag, "type": "ISO14443"}
        return self.event("Started", ago_s, wh, evse={"id": connector}, idToken=token)

    def start(self, *arguments, **options):
        answer = self.call(*self.start_call(*arguments, **options))
        self.session = str(answer.get("transactionId", self.session))
        return answer

    def stop_call(self, wh, ago_s=0):
        if self.version != "1.6":
            return self.event("Ended", ago_s, wh)
        payload = {"transactionId": int(self.session), "meterStop": wh}
        return "StopTransaction", payload | {"timestamp": self.stamp(ago_s)}

    def stop(self, wh, ago_s=0):
        return self.call(*self.stop_call(wh, ago_s))

    def state(self, status, connector=1, **more):
        if self.version == "1.6":
            payload = {"connectorId": connector, "errorCode": "NoError", "status": status}
            return self.call("StatusNotification", payload | more)
        if status.startswith(("Charging", "Suspended")):
            return self.call(*self.event("Updated", state=status))
        payload = {"evseId": connector, "connectorId": 1, "connectorStatus": status}
        return self.call("StatusNotification", payload | {"timestamp": self.stamp()} | more)

    def sample(self, *values, wh=None, watts=None, stamp=None, connector=1):
        spell = str if self.version == "1.6" else float
        values = [*values, *([] if wh is None else [{"value": spell(wh)}])]
        values += [] if watts is None else [{"value": spell(watts), "measurand": POWER}]
        meter = [{"timestamp": stamp or self.stamp(), "sampledValue": values}]
        if self.version != "1.6":
            return self.call(*self.event("Updated", meterValue=meter))
        where = {"connectorId": connector, "transactionId": int(self.session)}
        return self.call("MeterValues", where | {"meterValue": meter})


def currents(*amps, measurand="Current.Import"):
    return [
        {"value": str(a), "measurand": measurand, "phase": f"L{n}"} for n, a in enumerate(amps, 1)
    ]


def body(payload):
    return payload.get("csChargingProfiles") or payload["chargingProfile"]


def schedule(profile):
    found = profile["chargingSchedule"]
    return found[0] if isinstance(found, list) else found


def limits(profile):
    return [(p["startPeriod"], p["limit"]) for p in schedule(profile)["chargingSchedulePeriod"]]


def rejecting(condition, answer=REJECTED):
    """A script that refuses the profiles for which `condition` holds."""
    return {"SetChargingProfile": lambda payload: answer if condition(body(payload)) else None}
