"""What the 2D, 3D and fusion trackers share: rows, boxes, time, assignment, locks and kernels."""
