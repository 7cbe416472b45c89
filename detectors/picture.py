"""A frame's pixels, which are converted to BGR only as far as something asks for them."""

from collections.abc import Sequence
from typing import Any, cast

import cv2
import numpy as np

ImageSize = tuple[int, int]  # height, width


class Picture:
    """Holds a BGR image. A decoder's subclass holds its planes, and converts on demand.

    Any thread may call any method, and no result depends on which calls came before.
    """

    size: ImageSize

    def __init__(self, image: np.ndarray) -> None:
        self._image, self.size = image, (image.shape[0], image.shape[1])

    def __bool__(self) -> bool:
        """False for a frame that comes as boxes alone."""
        return min(self.size) > 0

    def image(self) -> np.ndarray:
        """The whole picture in BGR. Every call gives the same array."""
        return self._image

    def grey(self) -> np.ndarray:
        """The brightness at full size. Do not write to it."""
        return cv2.cvtColor(self.image(), cv2.COLOR_BGR2GRAY)

    def region(self, box: Sequence[int], size: ImageSize | None = None) -> np.ndarray:
        """The BGR pixels of x1, y1, x2, y2, scaled linearly to `size`. Do not write to them."""
        x1, y1, x2, y2 = box
        part = self.image()[y1:y2, x1:x2]
        return part if size in (None, part.shape[:2]) else cv2.resize(part, (size[1], size[0]))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is a plain picture, because a decoder's buffers cannot be pickled."""
        return Picture, (self.image(),)


def lazy_image(picture: Picture) -> np.ndarray:
    """For an `ImageField`, which type checkers know as the array that it reads as."""
    return cast(np.ndarray, picture)


class ImageField:
    """A dataclass's field that takes an array or a `Picture`, and reads as the BGR array.

    The owner's `picture` gives the size, or a part, without converting the whole.
    """

    def __get__(self, owner: Any, kind: type | None = None) -> np.ndarray:
        if owner is None:
            raise AttributeError("image")  # so that a subclass's field gets no default
        return owner.picture.image()

    def __set__(self, owner: Any, image: np.ndarray | Picture) -> None:
        owner.picture = image if isinstance(image, Picture) else Picture(image)
