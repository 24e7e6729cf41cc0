"""Puts the dispatcher's commands in force as charging profiles."""
