"""The OCPP gateway: translates between OCPP chargers and the MQTT messages of native ones."""
