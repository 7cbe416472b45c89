"""Finding the homographies of cameras from the people who walk through their views."""
