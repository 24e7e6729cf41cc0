"""State in Redis, one module per concern."""
