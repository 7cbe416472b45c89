"""Questions to a history."""
