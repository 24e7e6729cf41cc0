"""Bids, orders and positions."""
