"""The frame loop: its threads, and the parts that it is assembled from."""
