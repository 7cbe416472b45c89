"""Which detection continues which track: costs, gates, stages and appearance."""
