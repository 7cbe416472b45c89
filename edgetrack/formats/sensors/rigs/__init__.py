"""The calibration of rigs other than KITTI's: our YAML, and other tools' files."""
