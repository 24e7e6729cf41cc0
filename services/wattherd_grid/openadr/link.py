"""Posts payloads to one server."""

import ssl
import time

import httpx

from wattherd.domain.errors import InputError
from wattherd.domain.settings.openadr import VtnSettings
from wattherd_grid.openadr.payloads import VtnError, VtnReply, read_reply
from wattherd_grid.openadr.signatures import signer_for

TIMEOUT_S = 15.0
MAX_REPLY_BYTES = 8 * 2**20
PROFILE_SUITES = ("ECDHE-ECDSA-AES128-SHA256", "AES128-SHA256")
"""A server needs only one of these. Python leaves out the second, which has no forward secrecy."""


class VtnLink:
    def __init__(self, vtn: VtnSettings) -> None:
        self._url = vtn.url
        self._client = httpx.Client(
            verify=_tls(vtn),
            timeout=TIMEOUT_S,
            trust_env=not vtn.is_local,
            headers={"Content-Type": "application/xml", "Accept-Encoding": "identity"},
        )
        self._sign = signer_for(vtn)
        self.signs = self._sign is not None

    def ask(self, service: str, payload: bytes) -> VtnReply:
        return read_reply(self.tell(service, payload))

    def tell(self, service: str, payload: bytes) -> bytes:
        payload = self._sign(payload) if self._sign else payload
        data, give_up_at = bytearray(), time.monotonic() + 4 * TIMEOUT_S
        try:
            with self._client.stream("POST", f"{self._url}/{service}", content=payload) as reply:
                if not reply.is_success:
                    raise VtnError(f"{service} answered with HTTP status {reply.status_code}")
                for chunk in reply.iter_bytes():
                    data += chunk
                    if len(data) > MAX_REPLY_BYTES or time.monotonic() > give_up_at:
                        raise VtnError(
                            f"the reply is over {MAX_REPLY_BYTES >> 20} MiB, or too slow"
                        )
        except (httpx.HTTPError, OSError) as error:
            raise VtnError(f"{type(error).__name__}: {error}") from None
        return bytes(data)

    def close(self) -> None:
        self._client.close()


def _tls(vtn: VtnSettings) -> ssl.SSLContext:
    file = vtn.ca_file
    try:
        context = ssl.create_default_context(cafile=file)
        if file := vtn.cert_file:
            context.load_cert_chain(file, vtn.key_file, password="")
    except OSError as error:
        cause = f"not a usable PEM certificate and key: {error.strerror}"
        raise InputError(cause, file=file) from None
    usual = (suite["name"] for suite in context.get_ciphers())
    context.set_ciphers(":".join((*usual, *PROFILE_SUITES)))
    return context
