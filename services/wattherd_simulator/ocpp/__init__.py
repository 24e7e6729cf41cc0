"""Simulated charge points that speak OCPP over WebSockets, and see nothing else."""
