"""Metering, a day's costs, and bills."""
