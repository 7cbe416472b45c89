"""A history put into words and pictures: tables for a terminal, and a report in one HTML file."""
