"""Sockets, TLS and OCPP-J frames. It knows nothing of what the frames say."""
