"""Turns requested powers into commands that keep the safety rule."""
