import pytest

from wattherd.domain.audit import AuditEntry
from wattherd_console.audit_words import in_words


@pytest.mark.parametrize(
    ("action", "body", "words"),
    [
        (
            "import history",
            {"sessions": {"added": 1200, "changed": 2}, "prices": {"stored": 960, "skipped": {}}},
            "Imported sessions (1,200 new, 2 changed), prices for 960 intervals.",
        ),
        (
            "describe car",
            {"strike_price_per_mwh": 50, "v2g": False, "soc": 0.93, "contract": None},
            "Described the car of session a:1: a strike price of 50 per MWh, no discharging, "
            "93% charged.",
        ),
        ("tune", {"the_part": {"kw": 2.0, "on": True}}, "Tune: a:1, the part (kw 2, on yes)."),
    ],
)
def test_an_entry_is_told_in_words(action, body, words):
    path = "/api/v1/me/sessions/a:1/car"
    entry = AuditEntry(at=0, by="ada", role="driver", action=action, path=path, body=body)
    assert in_words(entry, "UTC") == words
