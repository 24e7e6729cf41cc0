"""The XML of OpenADR 2.0b: what we send, and reading the envelope of what we receive."""

import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from xml.etree.ElementTree import Element, ParseError, tostring

from defusedxml.ElementTree import fromstring

SIGNED_ID = "oadrSignedObject"
NAMESPACES = {
    "oadr": "http://openadr.org/oadr-2.0b/2012/07",
    "ei": "http://docs.oasis-open.org/ns/energyinterop/201110",
    "pyld": "http://docs.oasis-open.org/ns/energyinterop/201110/payloads",
}

OK = 200
OUT_OF_SEQUENCE = 450
NOT_ALLOWED = 451
INVALID_ID = 452
INVALID_DATA = 454
SIGNAL_NOT_SUPPORTED = 460
REPORT_NOT_SUPPORTED = 461
TARGET_MISMATCH = 462
NOT_REGISTERED = 463


class VtnError(Exception):
    """The server's reply cannot be used."""


@dataclass(frozen=True)
class Answer:
    """Our word on one event."""

    event: str
    modification: int
    code: int = OK
    cause: str = "OK"


@dataclass(frozen=True)
class VtnReply:
    body: Element

    @property
    def type(self) -> str:
        return local_name(self.body)

    @property
    def code(self) -> int:
        code = text(self.body, "eiResponse/responseCode") or str(OK)
        return int(code) if code.isdecimal() and len(code) == 3 else 0

    @property
    def request_id(self) -> str:
        return text(self.body, "requestID")


def read_reply(data: bytes) -> VtnReply:
    try:
        root = fromstring(data, forbid_dtd=True)
    except (ParseError, ValueError, LookupError) as error:
        raise VtnError(f"the reply is not plain XML: {error}") from None
    body = root.find("{*}oadrSignedObject/*")
    if body is None:
        raise VtnError("the reply is not an OpenADR 2.0b payload")
    return VtnReply(body)


def local_name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def every(element: Element, path: str) -> list[Element]:
    """By local names, whatever the namespaces."""
    return element.findall("/".join(f"{{*}}{name}" for name in path.split("/")))


def text(element: Element, path: str) -> str:
    return next(((found.text or "").strip() for found in every(element, path)), "")


def register(ven_name: str, ven_id: str, registration_id: str, signs: bool) -> bytes:
    return _payload(
        "oadrCreatePartyRegistration",
        _new_request_id(),
        _optional("ei:registrationID", registration_id),
        _optional("ei:venID", ven_id),
        _element("oadr:oadrProfileName", "2.0b"),
        _element("oadr:oadrTransportName", "simpleHttp"),
        _element("oadr:oadrReportOnly", "false"),
        _element("oadr:oadrXmlSignature", str(signs).lower()),
        _element("oadr:oadrVenName", ven_name),
        _element("oadr:oadrHttpPullModel", "true"),
    )


def register_no_reports(ven_id: str) -> bytes:
    return _payload("oadrRegisterReport", _new_request_id(), _element("ei:venID", ven_id))


def request_events(ven_id: str) -> bytes:
    request = _element("pyld:eiRequestEvent", _new_request_id(), _element("ei:venID", ven_id))
    return _payload("oadrRequestEvent", request)


def poll(ven_id: str) -> bytes:
    return _payload("oadrPoll", _element("ei:venID", ven_id))


def created_event(ven_id: str, request_id: str, answers: Iterable[Answer]) -> bytes:
    responses = (
        _element(
            "ei:eventResponse",
            *_outcome(answer.code, answer.cause, request_id),
            _element(
                "ei:qualifiedEventID",
                _element("ei:eventID", answer.event),
                _element("ei:modificationNumber", str(answer.modification)),
            ),
            _element("ei:optType", "optIn" if answer.code == OK else "optOut"),
        )
        for answer in answers
    )
    created = _element(
        "pyld:eiCreatedEvent",
        _element("ei:eiResponse", *_outcome(OK, "OK", "")),
        _element("ei:eventResponses", *responses),
        _element("ei:venID", ven_id),
    )
    return _payload("oadrCreatedEvent", created)


def response(
    type: str, ven_id: str, request_id: str, code: int = OK, registration_id: str = ""
) -> bytes:
    """The answer to one of the server's other requests."""
    pending = type in ("oadrCreatedReport", "oadrCanceledReport")
    return _payload(
        type,
        _element("ei:eiResponse", *_outcome(code, "OK" if code == OK else "Refused", request_id)),
        _element("oadr:oadrPendingReports") if pending else None,
        _optional("ei:registrationID", registration_id),
        _element("ei:venID", ven_id),
    )


def _outcome(code: int, cause: str, request_id: str) -> list[Element]:
    return [
        _element("ei:responseCode", str(code)),
        _element("ei:responseDescription", cause),
        _element("pyld:requestID", request_id),
    ]


def _new_request_id() -> Element:
    return _element("pyld:requestID", uuid.uuid4().hex)


def _optional(name: str, value: str) -> Element | None:
    return _element(name, value) if value else None


def _element(name: str, *content: Element | str | None) -> Element:
    element = Element(name)
    for part in content:
        if isinstance(part, str):
            element.text = part
        elif part is not None:
            element.append(part)
    return element


def _payload(type: str, *content: Element | None) -> bytes:
    body = _element(f"oadr:{type}", *content)
    body.set("ei:schemaVersion", "2.0b")
    signed = _element("oadr:oadrSignedObject", body)
    signed.set("oadr:Id", SIGNED_ID)
    signed.attrib.update({f"xmlns:{prefix}": name for prefix, name in NAMESPACES.items()})
    root = _element("oadr:oadrPayload", signed)
    root.set("xmlns:oadr", NAMESPACES["oadr"])
    return bytes(tostring(root, encoding="utf-8", xml_declaration=True))
