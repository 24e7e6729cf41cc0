"""MQTT: topics, payloads and connections to the broker."""
