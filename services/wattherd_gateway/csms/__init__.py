"""The back office: answers chargers, and keeps their sessions, meters, tags and settings."""
