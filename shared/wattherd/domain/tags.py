"""The tags that may start a session."""

from typing import Literal, get_args

from pydantic import BaseModel

TagType = Literal["ISO14443", "ISO15693", "eMAID", "MacAddress", "KeyCode", "Central", "Local"]
TAG_TYPES: tuple[TagType, ...] = get_args(TagType)
MAX_TAG_LENGTH = 36
TagStatus = Literal["Accepted", "Blocked", "Invalid"]


class Tag(BaseModel):
    id: str
    type: TagType = "ISO14443"
    """OCPP 2 chargers match their local list on it."""
    blocked: bool = False


def tag_status(tag: Tag | None) -> TagStatus:
    return "Invalid" if tag is None else "Blocked" if tag.blocked else "Accepted"
