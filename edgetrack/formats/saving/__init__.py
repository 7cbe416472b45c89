"""Writing to users' paths without losing what they held."""
