"""Charging plans for an area."""
