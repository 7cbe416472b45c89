"""The stage over all sources, which gives each object one ID."""
