"""Admitting and removing chargers."""
