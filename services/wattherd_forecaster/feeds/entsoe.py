"""Fetches day-ahead prices from the ENTSO-E Transparency Platform's API."""

import logging
import os
import re
from dataclasses import replace
from urllib.parse import quote

from wattherd.domain.errors import InputError
from wattherd.domain.series import Prices
from wattherd.domain.settings.feeds import EntsoeSettings
from wattherd.domain.time import to_datetime
from wattherd.files.a44 import SEQUENCE, NoPricesError, read_a44
from wattherd.files.prices import join_prices
from wattherd.files.reading import ReadOptions
from wattherd.files.source import unpack
from wattherd.files.zones import eic_code, zone_code
from wattherd_forecaster.feeds.polled import LONGEST_RETRY_S, PolledFeed, Query, RequestError

TOKEN_VARIABLE = "WATTHERD_ENTSOE_TOKEN"
_TWO_AUCTIONS = ("DE-LU", "AT")
"""Here EXAA's morning auction is sequence 2. Other zones' series have no sequence to ask for."""


class _HideTokens(logging.Filter):
    """httpx logs each URL, and the platform wants the token in it."""

    def filter(self, record: logging.LogRecord) -> bool:
        if "securityToken=" in (text := record.getMessage()):
            record.msg, record.args = re.sub(r"(securityToken=)[^&\s]+", r"\1***", text), ()
        return True


logging.getLogger("httpx").addFilter(_HideTokens())


class EntsoeFeed(PolledFeed):
    name = "entsoe"

    def __init__(self, settings: EntsoeSettings, options: ReadOptions, timezone: str) -> None:
        super().__init__("ENTSO-E", settings, timezone)
        self._settings, self._eic = settings, eic_code(options.price_zone or "")
        self._options = replace(options, price_zone=self._eic)

    def _ask(self, start: float, end: float) -> Prices | None:
        token = self._token()
        query: Query = {
            "documentType": "A44",
            "contract_MarketAgreement.type": "A01",
            "in_Domain": self._eic,
            "out_Domain": self._eic,
            "periodStart": f"{to_datetime(start):%Y%m%d%H%M}",
            "periodEnd": f"{to_datetime(end):%Y%m%d%H%M}",
            **({SEQUENCE: "1"} if zone_code(self._eic) in _TWO_AUCTIONS else {}),
            "securityToken": token,
        }
        status, body = self._get(self._settings.url, query, 400, 401, 403, 404)
        if status in (401, 403):
            raise RequestError(f"ENTSO-E refused the token (HTTP {status})", LONGEST_RETRY_S)
        try:
            # A refusal may quote the request.
            body = body.replace(token.encode(), b"***").replace(quote(token).encode(), b"***")
            pieces = [read_a44(source, self._options) for source in unpack("ENTSO-E's reply", body)]
            return join_prices(pieces, self._options).data
        except NoPricesError:
            return None
        except InputError as error:
            raise RequestError(f"HTTP {status}, {error}") from None

    def _token(self) -> str:
        given, path = self._settings.token, self._settings.token_file
        token = given.get_secret_value() if given else os.environ.get(TOKEN_VARIABLE, "")
        if path is not None:
            try:
                token = path.read_text(encoding="utf-8-sig", errors="replace")
            except OSError as error:
                raise RequestError(f"{path}: {error.strerror}") from None
        if not token.strip():
            raise RequestError(f"there is no token; set token, token_file or {TOKEN_VARIABLE}")
        return token.strip()
