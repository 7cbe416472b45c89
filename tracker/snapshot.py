"""What the results of the 2D and 3D trackers have in common."""

import numpy as np


class Snapshot:
    """The tracks reported on one frame, safe to keep or to hand to another thread.

    Every array is read-only and has a row for each track.
    """

    __slots__ = ("_labels", "_values")

    def __init__(self, labels: np.ndarray, values: np.ndarray) -> None:
        """`labels`: id, class, detection. `values`: the subclass's own columns."""
        # The argument is `write`, which as a keyword takes three times as long.
        labels.setflags(False)  # type: ignore[call-arg]
        values.setflags(False)  # type: ignore[call-arg]
        self._labels, self._values = labels, values

    @property
    def ids(self) -> np.ndarray:
        """Counted from 1, in order of confirmation."""
        return self._labels[:, 0]

    @property
    def classes(self) -> np.ndarray:
        return self._labels[:, 1]

    @property
    def detections(self) -> np.ndarray:
        """Each track's row in the caller's array, or -1 if its box is only predicted."""
        return self._labels[:, 2]

    def __len__(self) -> int:
        return len(self._labels)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, np.ndarray]]:
        return type(self), (self._labels, self._values)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(ids={self.ids.tolist()})"


def as_arrays(snapshot: Snapshot) -> tuple[np.ndarray, np.ndarray]:
    """The labels and the values that it was made of."""
    return snapshot._labels, snapshot._values
