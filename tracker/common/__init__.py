"""What the 2D, 3D and fusion trackers share: input rows, time, assignment and compilation."""
