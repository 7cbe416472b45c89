"""When tracks begin and end: confirmation, standing still, and leaving the view."""
