"""Signs payloads as OpenADR 2.0b's high security level asks: detached, and proof against replay."""

import logging
import time
import uuid
from collections.abc import Callable

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from lxml import etree
from signxml.algorithms import CanonicalizationMethod, SignatureConstructionMethod
from signxml.signer import XMLSigner

from wattherd.domain.settings.openadr import VtnSettings
from wattherd.domain.time import to_iso
from wattherd_grid.openadr.payloads import NAMESPACES, SIGNED_ID

log = logging.getLogger(__name__)

_PROPERTIES = NAMESPACES["oadr"] + "/xmldsig-properties"


def signer_for(vtn: VtnSettings) -> Callable[[bytes], bytes] | None:
    """Signs with the key of our TLS certificate, by which the server knows us."""
    if not (vtn.sign and vtn.cert_file):
        return None
    certificate = x509.load_pem_x509_certificate(vtn.cert_file.read_bytes())
    key = load_pem_private_key((vtn.key_file or vtn.cert_file).read_bytes(), None)
    if not isinstance(key, rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey):
        log.warning("OpenADR signs only with RSA and ECDSA keys", extra={"vtn": vtn.id})
        return None
    signer = XMLSigner(
        SignatureConstructionMethod.detached,
        "rsa-sha256" if isinstance(key, rsa.RSAPrivateKey) else "ecdsa-sha256",
        c14n_algorithm=CanonicalizationMethod.CANONICAL_XML_1_0,
    )
    # The signature inherits this prefix from the envelope, so it is part of what is signed.
    signer.namespaces["oadr"] = NAMESPACES["oadr"]

    def sign(payload: bytes) -> bytes:
        envelope = etree.fromstring(payload)
        signature = signer.sign(
            envelope[0],
            key=key,
            cert=[certificate],
            reference_uri=f"#{SIGNED_ID}",
            signature_properties=_replay_protection(),
        )
        envelope.insert(0, signature)
        return bytes(etree.tostring(envelope, encoding="utf-8", xml_declaration=True))

    return sign


def _replay_protection() -> etree._Element:
    """The server compares it with its own clock, so it is the machine's time."""
    protection = etree.Element(f"{{{_PROPERTIES}}}ReplayProtect", nsmap={"dsp": _PROPERTIES})
    for name, text in (("timestamp", to_iso(time.time())), ("nonce", uuid.uuid4().hex)):
        etree.SubElement(protection, f"{{{_PROPERTIES}}}{name}").text = text
    return protection
