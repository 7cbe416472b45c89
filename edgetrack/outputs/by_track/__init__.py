"""Files that are laid out by track, and not by frame."""
