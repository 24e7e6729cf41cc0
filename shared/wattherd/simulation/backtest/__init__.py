"""Replays past sessions and prices through the live decision functions, on a virtual clock."""
