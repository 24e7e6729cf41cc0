"""A portfolio's bid, and each area's share of the position."""
