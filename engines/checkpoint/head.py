"""The detection head: from each scale's features to a box and class scores for every cell."""

from typing import NamedTuple

from onnx import TensorProto

from engines.checkpoint.graph import Features, Layer

_MOST_BOXES = 300


class Output(NamedTuple):
    name: str
    classes: int
    end_to_end: bool


def detect(head: Layer, maps: list[Features]) -> Output:
    """Columns of cx, cy, w, h and scores, as Ultralytics exports them.

    YOLO26 has a second, one-to-one head, which needs no NMS. It is used where fusing has left no
    other, and gives rows of x1, y1, x2, y2, score and class.
    """
    end_to_end = not head.has("cv2")
    prefix = "one2one_" * end_to_end
    head.skip("one2one_cv2", "one2one_cv3")
    head.require(head.array("stride", len(maps)).tolist() == [each.stride for each in maps])
    bins, classes = head.setting("reg_max", int), head.setting("nc", int)
    sides = _by_cell(head, f"{prefix}cv2", maps, 4 * bins)
    logits = _by_cell(head, f"{prefix}cv3", maps, classes)
    distances = _expected(head["dfl"], sides, bins)
    head.require_as_published()

    centres, strides = _cells(head, maps)
    before, after = head.nodes(2, "Split", distances, [2, 2], axis=1)
    low, high = head.node("Sub", centres, before), head.node("Add", centres, after)
    if not end_to_end:
        middle = head.node("Mul", head.node("Add", low, high), 0.5)
        low, high = middle, head.node("Add", before, after)
    boxes = head.node("Mul", head.node("Concat", low, high, axis=1), strides)
    scores = head.node("Sigmoid", logits)
    if end_to_end:
        return Output(_best(head, boxes, scores, classes), classes, True)
    return Output(head.node("Concat", boxes, scores, axis=1), classes, False)


def _by_cell(head: Layer, part: str, maps: list[Features], channels: int) -> str:
    """Each scale through its own branch, and then all their cells in one row."""
    branches = head[part].members()
    head.require(len(branches) == len(maps))
    rows = []
    for branch, features in zip(branches, maps, strict=True):
        result = branch(features)
        head.require((result.channels, result.stride) == (channels, features.stride))
        rows.append(head.node("Reshape", result, [0, channels, -1]))
    return head.node("Concat", *rows, axis=2)


def _expected(dfl: Layer, sides: str, bins: int) -> str:
    """The mean of each side's distribution over distances."""
    dfl.require(dfl.kind == ("Identity" if bins == 1 else "DFL"))
    if bins == 1:
        return sides
    logits = dfl.node("Transpose", dfl.node("Reshape", sides, [0, 4, bins, -1]), perm=[0, 2, 1, 3])
    mean = dfl["conv"]
    steps = mean.array("weight", 1, bins, 1, 1)
    means = mean.node("Conv", dfl.node("Softmax", logits, axis=1), steps, kernel_shape=[1, 1])
    return dfl.node("Reshape", means, [0, 4, -1])


def _cells(head: Layer, maps: list[Features]) -> tuple[str, str]:
    """Every cell's centre, in cells, and its stride. They follow from the input's size."""
    places, strides = [], []
    for features in maps:
        shape = head.node("Shape", features)
        height, width = (head.node("Gather", shape, axis, axis=0) for axis in (2, 3))
        numbers = head.node("Range", 0, head.node("Mul", height, width), 1)
        rows, columns = _divided(head, head.node("Unsqueeze", numbers, [0]), width)
        places.append(head.node("Concat", columns, rows, axis=0))
        strides.append(head.node("Expand", [float(features.stride)], head.node("Shape", numbers)))
    corners = head.node("Cast", head.node("Concat", *places, axis=1), to=TensorProto.FLOAT)
    return head.node("Add", corners, 0.5), head.node("Concat", *strides, axis=0)


def _divided(head: Layer, numbers: str, divisor: str | int) -> tuple[str, str]:
    quotients = head.node("Div", numbers, divisor)
    return quotients, head.node("Sub", numbers, head.node("Mul", quotients, divisor))


def _best(head: Layer, boxes: str, scores: str, classes: int) -> str:
    cells = head.node("Gather", head.node("Shape", scores), [2], axis=0)
    flat = head.node("Reshape", head.node("Transpose", scores, perm=[0, 2, 1]), [0, -1])
    best, places = head.nodes(2, "TopK", flat, head.node("Min", cells, [_MOST_BOXES]), axis=1)
    cell, label = _divided(head, head.node("Unsqueeze", places, [1]), classes)
    chosen = head.node("GatherElements", boxes, head.node("Expand", cell, [1, 4, 1]), axis=2)
    label = head.node("Cast", label, to=TensorProto.FLOAT)
    columns = head.node("Concat", chosen, head.node("Unsqueeze", best, [1]), label, axis=1)
    return head.node("Transpose", columns, perm=[0, 2, 1])
