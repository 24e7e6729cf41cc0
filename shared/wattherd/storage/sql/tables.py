"""The schema as it is now. A change here needs a migration, which a test compares with this."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
)

REVISION = "1"
metadata = MetaData()


def _key(name: str) -> Column[str]:
    return Column(name, Text, primary_key=True)


def _texts(*names: str, nullable: bool = False) -> list[Column[str]]:
    return [Column(name, Text, nullable=nullable) for name in names]


def _holdings(name: str, *more: Column[int]) -> Table:
    return Table(
        name,
        metadata,
        Column("account", ForeignKey("accounts.id", ondelete="CASCADE"), primary_key=True),
        Column("position", Integer, primary_key=True),
        *_texts("id"),
        *_texts("since", "until", nullable=True),
        *more,
    )


facts = Table("facts", metadata, _key("name"), *_texts("value"))

accounts = Table(
    "accounts",
    metadata,
    _key("id"),
    *_texts("name", "email", "address"),
    *_texts("since", "until", nullable=True),  # ISO 8601, since each is a day or an instant.
)
account_tags = _holdings("account_tags")
account_bays = _holdings("account_bays", Column("connector", Integer))
assignments = Table(
    "assignments",
    metadata,
    _key("session"),
    Column("account", ForeignKey("accounts.id"), nullable=False),
)
erasures = Table("erasures", metadata, _key("blank"), *_texts("former_id"))

tags = Table(
    "tags",
    metadata,
    _key("upper_id"),
    *_texts("id", "type"),
    Column("blocked", Boolean, nullable=False),
)
followed_tags = Table(
    "followed_tags", metadata, _key("id"), Column("in_force", Boolean, nullable=False)
)

credentials = Table("credentials", metadata, _key("charger"), *_texts("json"))
nodes = Table("nodes", metadata, _key("id"), *_texts("json"))
chargers = Table("chargers", metadata, _key("id"), *_texts("json"))
removals = Table("removals", metadata, _key("charger"), *_texts("how"))
former_areas = Table("former_areas", metadata, _key("charger"), *_texts("area"))

tokens = Table(
    "tokens",
    metadata,
    _key("digest"),
    Column("id", Text, nullable=False, unique=True),
    *_texts("name", "role", "salt"),
    Column("driver", ForeignKey("accounts.id", ondelete="CASCADE")),
    Column("charger", Text),
    Column("connector", Integer),
    Column("created_at", Double, nullable=False),
)

audit = Table(
    "audit",
    metadata,
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    Column("at", Double, nullable=False),
    Column("token_id", Text),
    *_texts("by", "role", "action", "path", "body"),
    Index("audit_by_token", "token_id", "at"),
)

closed_months = Table(
    "closed_months",
    metadata,
    _key("portfolio"),
    _key("month"),
    Column("statements", Integer, nullable=False),
    Column("last_number", Integer, nullable=False),
    *_texts("json"),
)
