"""The 3D `default`: each sensor corrects the same tracks in turn, and adds to their evidence."""
