"""What http and https addresses give."""
