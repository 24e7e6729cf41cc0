"""Schedules charging."""
