"""Lets a charger in or shuts it out, in the same way for the command line and the API."""

from urllib.parse import quote

from wattherd.app.ports import Store
from wattherd.domain.credentials import Access
from wattherd.domain.stations import Notice
from wattherd.runtime.addresses import reach_warnings


class ChargerAccess:
    def __init__(self, store: Store) -> None:
        self._store, self._ocpp = store, store.settings.ocpp
        self._credentials, self._gateways = store.credentials, store.gateways

    def grant(self, charger: str, access: Access) -> None:
        """A connection that was admitted on other terms is closed, and the charger dials again."""
        self._credentials.put(charger, access)
        self._gateways.tell(Notice(kind="changed", charger=charger))

    def revoke(self, charger: str) -> None:
        self._credentials.remove(charger)
        self._store.stations.forget(charger)
        self._gateways.tell(Notice(kind="changed", charger=charger))
        self.revoke_links(charger)

    def revoke_links(self, charger: str) -> None:
        """They would open a later charger with the same id."""
        tokens = self._store.tokens
        tokens.revoke(*(grant.id for grant in tokens.all() if grant.charger == charger))

    def url(self, charger: str, access: Access) -> str | None:
        """What it should dial, if a running gateway or the config says."""
        bases = self._ocpp.public_url, *self._gateways.urls(secure=access.needs_tls).values()
        scheme = "wss://" if access.needs_tls else "ws"
        base = next((base for base in bases if base and base.startswith(scheme)), None)
        return base and f"{base.rstrip('/')}/{quote(charger, safe='')}"

    def warnings(self, access: Access, url: str | None) -> list[str]:
        tls = self._ocpp.tls
        if access.needs_tls and not tls:
            return ["This profile needs TLS, and the config file has no [ocpp.tls]."]
        if access.security_profile == 3 and tls and not tls.client_ca:
            return ["This profile needs a client_ca in [ocpp.tls]."]
        return reach_warnings(url, "ocpp", self._ocpp.public_url)
