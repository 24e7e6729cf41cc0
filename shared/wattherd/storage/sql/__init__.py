"""Business records, in SQLite or PostgreSQL."""
