"""Keeps the stored forecasts up to date."""
