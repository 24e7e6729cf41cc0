"""Forecasts prices, fleets and drivers."""
