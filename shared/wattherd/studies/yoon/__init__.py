"""Yoon, Jin and Yoon: the dynamic equivalent battery as a metric of demand response."""
