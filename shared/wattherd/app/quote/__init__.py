"""Prices and finishing times that a driver can be promised."""
