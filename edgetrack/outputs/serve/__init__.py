"""`--serve`: the live page, JSON routes, a stream of events, health and metrics."""
