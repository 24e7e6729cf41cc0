"""Wattherd: an EV-charging aggregator."""
