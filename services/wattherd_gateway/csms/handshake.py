"""Decides, during the WebSocket handshake, whether a charger is who it says and may come in."""

import base64
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from urllib.parse import unquote

from websockets.asyncio.server import ServerConnection
from websockets.http11 import Request

from wattherd.domain.credentials import Access
from wattherd.domain.grid import Area, Charger
from wattherd.domain.ids import is_identifier
from wattherd.domain.settings.ocpp import Quirks
from wattherd.runtime.throttle import Throttle
from wattherd.storage.errors import STORE_ERRORS
from wattherd_gateway.csms.passwords import BusyError, Passwords
from wattherd_gateway.csms.schemas import Version
from wattherd_gateway.hub import Hub

SUBPROTOCOLS: dict[str, Version] = {"ocpp2.1": "2.1", "ocpp2.0.1": "2.0.1", "ocpp1.6": "1.6"}
"""In order of preference."""
_NO_QUIRKS = Quirks()

REASONS = {
    "bad_id": (HTTPStatus.NOT_FOUND, "the URL must end in an id of 1 to 64 printable characters"),
    "unknown": (HTTPStatus.NOT_FOUND, "this charger is not admitted"),
    "no_credentials": (HTTPStatus.UNAUTHORIZED, "no password is set for this charger"),
    "wrong_password": (HTTPStatus.UNAUTHORIZED, "the user name or the password is wrong"),
    "too_many": (HTTPStatus.TOO_MANY_REQUESTS, "too many wrong passwords; try again later"),
    "wrong_certificate": (HTTPStatus.FORBIDDEN, "the certificate is for another charger"),
    "security_profile": (HTTPStatus.FORBIDDEN, "this charger must use a higher security profile"),
    "subprotocol": (HTTPStatus.BAD_REQUEST, "offer the subprotocol ocpp1.6, ocpp2.0.1 or ocpp2.1"),
    "store": (HTTPStatus.SERVICE_UNAVAILABLE, "the store is away; try again"),
}


class TurnedAwayError(Exception):
    def __init__(self, reason: str) -> None:
        self.reason = reason
        self.status, self.text = REASONS[reason]
        super().__init__(self.text)


@dataclass(frozen=True, slots=True)
class AdmittedCharger:
    charger: Charger
    area: Area
    access: Access | None
    version: Version
    quirks: Quirks
    """Its own, without those of the rules that fit it."""


class Handshake:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._passwords, self._throttle = Passwords(), Throttle("charger")
        for reason in (*REASONS, "frame_too_large"):
            hub.metrics.refusals.labels(reason)

    def close(self) -> None:
        self._passwords.close()

    async def admit(self, socket: ServerConnection, request: Request) -> AdmittedCharger:
        """Raises `TurnedAwayError`."""
        hub = self._hub
        id = unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])
        try:
            return await self._admit(id, socket, request)
        except (TurnedAwayError, *STORE_ERRORS) as error:
            refusal = error if isinstance(error, TurnedAwayError) else TurnedAwayError("store")
        if refusal.reason not in ("bad_id", "unknown", "store"):
            with suppress(*STORE_ERRORS):
                await hub.stored(hub.store.stations.note_refusal, id, refusal.text)
        hub.metrics.refusals.labels(refusal.reason).inc()
        hub.tracer.add(id, "note", f"refused: {refusal.text}")
        await self._throttle.refuse(_address(socket), charger=id, reason=refusal.text)
        raise refusal

    async def _admit(self, id: str, socket: ServerConnection, request: Request) -> AdmittedCharger:
        hub = self._hub
        if not is_identifier(id):
            raise TurnedAwayError("bad_id")
        area, access = await self._recognise(id)
        if area is None:
            raise TurnedAwayError("unknown")
        if access:
            profile = await self._security_profile(id, access, socket, request)
            if profile < access.security_profile:
                raise TurnedAwayError("security_profile")
            if profile > access.security_profile:
                with suppress(*STORE_ERRORS):
                    await hub.stored(hub.store.credentials.upgrade, id, profile)
                access = access.model_copy(update={"security_profile": profile})
        elif not hub.admits_any:
            raise TurnedAwayError("no_credentials")
        headers = request.headers.get_all("Sec-WebSocket-Protocol")
        offered = {name.strip().lower() for header in headers for name in header.split(",")}
        version = next((v for name, v in SUBPROTOCOLS.items() if name in offered), None)
        quirks = access.quirks if access else _NO_QUIRKS
        if version is None:
            known = hub.memory.get(id) or (await hub.stored(hub.store.stations.get, [id]))[0]
            if offered or not hub.settings.quirks_of(quirks, id, *known.record.names).assume_ocpp16:
                raise TurnedAwayError("subprotocol")
        return AdmittedCharger(area.chargers[id], area, access, version or "1.6", quirks)

    async def _recognise(self, id: str) -> tuple[Area | None, Access | None]:
        """Uses the cache if the store is slow: some firmware obeys no limit until it has booted."""
        hub, memory = self._hub, self._hub.memory.get(id)
        known = (hub.last_fleet.area_of.get(id), memory.access) if memory else None
        return await hub.storage.use_or(known, self._look_up, id)

    def _look_up(self, id: str) -> tuple[Area | None, Access | None]:
        hub = self._hub
        if id not in hub.store.fleet.load().area_of:
            if not hub.admits_any:
                hub.store.fleet.note_waiting(id, hub.now())
                return None, None
            hub.store.fleet.admit_unplaced(id)
        hub.last_fleet = hub.store.fleet.load()
        return hub.last_fleet.area_of[id], hub.store.credentials.get(id)

    async def _security_profile(
        self, id: str, access: Access, socket: ServerConnection, request: Request
    ) -> int:
        """The profile that this connection proves."""
        if certificate := socket.transport.get_extra_info("peercert"):
            subject = [pair for names in certificate["subject"] for pair in names]
            if [value for key, value in subject if key == "commonName"] != [id]:
                raise TurnedAwayError("wrong_certificate")
            return 3
        if access.security_profile in (0, 3):
            return 0
        password = _basic_password(id, request)
        if password is None:
            raise TurnedAwayError("wrong_password")
        try:
            right = await self._passwords.accepts(access, password, _address(socket))
        except BusyError:
            raise TurnedAwayError("too_many") from None
        if not right:
            raise TurnedAwayError("wrong_password")
        return 2 if socket.transport.get_extra_info("ssl_object") else 1


def _address(socket: ServerConnection) -> str:
    return str(socket.remote_address[0]) if socket.remote_address else ""


def _basic_password(id: str, request: Request) -> bytes | None:
    """None unless the user name is the id in the URL. The password may be binary."""
    scheme, _, encoded = next(iter(request.headers.get_all("Authorization")), "").partition(" ")
    try:
        given = base64.b64decode(encoded.strip() + "==")
    except ValueError:
        return None
    user = id.encode() + b":"
    return given[len(user) :] if scheme.lower() == "basic" and given.startswith(user) else None
