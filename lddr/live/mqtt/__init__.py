"""MQTT as a source, a sink and a way in for commands."""
