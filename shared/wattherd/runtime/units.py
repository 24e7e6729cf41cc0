"""Prometheus takes base units."""

JOULES_PER_KWH = 3.6e6
