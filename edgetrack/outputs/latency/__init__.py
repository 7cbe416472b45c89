"""Times of every stage and of the whole loop, and the reports made from them. Not public API."""
