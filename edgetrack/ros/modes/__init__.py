"""One class for each kind of input: messages in, tracks out."""
