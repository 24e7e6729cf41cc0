"""A month is the date of its first day."""

import re
from datetime import date, timedelta

from wattherd.domain.errors import InputError


def parse_month(text: str) -> date:
    found = re.fullmatch(r"(19[7-9][0-9]|2[01][0-9][0-9])-(0?[1-9]|1[0-2])", text.strip())
    if not found:
        raise InputError(f"write the month as YYYY-MM, such as 2026-03, not {text[:30]!r}")
    return date(int(found[1]), int(found[2]), 1)


def shifted(month: date, by: int) -> date:
    year, index = divmod(month.year * 12 + month.month - 1 + by, 12)
    return date(year, index + 1, 1)


def days_of(month: date) -> list[date]:
    return [month + timedelta(days=n) for n in range((shifted(month, 1) - month).days)]


def month_name(month: date) -> str:
    return f"{month:%B %Y}"
