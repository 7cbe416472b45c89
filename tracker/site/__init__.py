"""One identity for each object over the cameras of a site."""
