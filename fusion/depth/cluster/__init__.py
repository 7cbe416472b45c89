"""The default depth method: which of the points in a box belong to its object."""
