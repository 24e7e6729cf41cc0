"""Types and rules of the trade. No I/O."""
