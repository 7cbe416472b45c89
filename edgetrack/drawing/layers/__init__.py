"""What is drawn over the frame, a module for each kind."""
