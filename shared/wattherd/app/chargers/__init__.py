"""Admitting, operating and removing chargers."""
