"""The first schema."""

from uuid import uuid4

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, Double, ForeignKey, Integer, Text

revision = "1"
down_revision = None


def _key(name: str) -> Column[str]:
    return Column(name, Text, primary_key=True)


def _texts(*names: str, nullable: bool = False) -> list[Column[str]]:
    return [Column(name, Text, nullable=nullable) for name in names]


def upgrade() -> None:
    facts = op.create_table("facts", _key("name"), *_texts("value"))
    op.bulk_insert(facts, [{"name": "database", "value": uuid4().hex}])
    op.create_table(
        "accounts",
        _key("id"),
        *_texts("name", "email", "address"),
        *_texts("since", "until", nullable=True),
    )
    for name, more in (("account_tags", []), ("account_bays", [Column("connector", Integer)])):
        op.create_table(
            name,
            Column(
                "account", Text, ForeignKey("accounts.id", ondelete="CASCADE"), primary_key=True
            ),
            Column("position", Integer, primary_key=True),
            *_texts("id"),
            *_texts("since", "until", nullable=True),
            *more,
        )
    op.create_table(
        "assignments",
        _key("session"),
        Column("account", Text, ForeignKey("accounts.id"), nullable=False),
    )
    op.create_table(
        "tags", _key("upper_id"), *_texts("id", "type"), Column("blocked", Boolean, nullable=False)
    )
    op.create_table("followed_tags", _key("id"), Column("in_force", Boolean, nullable=False))
    for name, key, value in (
        ("erasures", "blank", "former_id"),
        ("credentials", "charger", "json"),
        ("nodes", "id", "json"),
        ("chargers", "id", "json"),
        ("removals", "charger", "how"),
        ("former_areas", "charger", "area"),
    ):
        op.create_table(name, _key(key), *_texts(value))
    op.create_table(
        "tokens",
        _key("digest"),
        Column("id", Text, nullable=False, unique=True),
        *_texts("name", "role", "salt"),
        Column("driver", Text, ForeignKey("accounts.id", ondelete="CASCADE")),
        Column("charger", Text),
        Column("connector", Integer),
        Column("created_at", Double, nullable=False),
    )
    op.create_table(
        "audit",
        Column("number", BigInteger, primary_key=True, autoincrement=False),
        Column("at", Double, nullable=False),
        Column("token_id", Text),
        *_texts("by", "role", "action", "path", "body"),
    )
    op.create_index("audit_by_token", "audit", ["token_id", "at"])
    op.create_table(
        "closed_months",
        _key("portfolio"),
        _key("month"),
        Column("statements", Integer, nullable=False),
        Column("last_number", Integer, nullable=False),
        *_texts("json"),
    )
