"""Telling other systems what happened: JSON lines and MQTT."""
