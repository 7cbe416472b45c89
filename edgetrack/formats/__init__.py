"""Reading and writing the text formats that users bring and take away."""
