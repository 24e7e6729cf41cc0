"""Drivers' monthly statements, drawn up from the ledger's days."""
