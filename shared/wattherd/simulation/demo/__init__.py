"""One day through the real services."""
