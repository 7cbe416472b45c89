"""Detection by a neural network of any family that we know, over any engine."""
