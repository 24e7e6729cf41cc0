"""Turns wishes into commands that keep the safety rule."""
