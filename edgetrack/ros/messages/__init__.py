"""ROS messages to arrays and back."""


class BadMessageError(ValueError):
    """This message cannot be used. The node says so and goes on to the next."""
