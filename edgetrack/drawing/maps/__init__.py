"""Views from above."""
