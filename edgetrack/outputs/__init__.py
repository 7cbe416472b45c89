"""All that consumes results: files, the window, MQTT, the live page and the latency report."""
