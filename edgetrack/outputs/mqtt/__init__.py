"""Publishing events to an MQTT broker."""
