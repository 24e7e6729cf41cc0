"""Readers for publishers' and users' files, and writers for our own.

The entry points are `sessions.read_sessions`, `prices.read_prices`, `prices.read_imbalance_prices`,
`load.read_base_load` and the functions of `write`. Commands go through `wattherd.cli.inputs`.
"""
