"""A reader for each format of scan. point_cloud.py chooses among them."""
