"""The base model's graph: finding its feature maps, and writing it again with a taught head."""

import json
from collections.abc import Mapping, Sequence
from typing import Any
from zlib import crc32

import numpy as np
import onnx.utils
from onnx import TensorProto, helper, numpy_helper

from detectors.taught.examples import STRIDE
from detectors.taught.head import Head
from engines.errors import EngineError

VERSION = 1  # of the metadata `taught`
_PEAK_SHARPNESS, _STEEPNESS = 100.0, 4.5


class Network:
    """A YOLO graph, or one that was taught before, to which nodes are added."""

    def __init__(self, model: bytes) -> None:
        self._model = onnx.load_from_string(model)
        self._metadata = {entry.key: entry.value for entry in self._model.metadata_props}
        self._tag = crc32(model)  # keeps the nodes' names apart if a model is taught again
        self._graph = self._model.graph
        taught = json.loads(self._metadata.get("taught", "{}"))
        if taught.get("version", VERSION) > VERSION:
            raise EngineError("it is from a newer edgetrack")
        self._features = taught.get("features") or self._joined_maps()

    def _joined_maps(self) -> str:
        """At stride 8: the two maps of the backbone that the neck joins, and the neck's own two."""
        nodes = list(self._graph.node)
        enlarged = {node.output[0] for node in nodes if node.op_type == "Resize"}
        joins = [node for node in nodes if node.op_type == "Concat" and node.input[0] in enlarged]
        after = nodes[nodes.index(joins[-1]) :] if len(joins) > 1 else []
        down = [n for n in after for a in n.attribute if a.name == "strides" and a.ints[0] == 2]
        if not down:
            raise EngineError("its graph is not that of a known YOLO detector")
        rounding = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
        coarse = joins[-2].input[1], np.zeros(0), [1.0, 1, 2, 2]
        doubled = self._node("Resize", *coarse, mode="nearest", **rounding)
        return self._node("Concat", *joins[-1].input, down[0].input[0], doubled, axis=1)

    def trunk(self) -> bytes:
        """A model that gives each cell's features."""
        return self._finish(self._features, ["channels", "rows", "columns"], {})

    def taught(
        self, head: Head, names: list[str], imgsz: int, threshold: float, kept: Mapping[int, str]
    ) -> bytes:
        """A detector with the usual output of YOLO. `kept` are classes of the base model."""
        table = self._detections(head, threshold)
        every = list(dict.fromkeys([*names, *kept.values()]))
        if kept:
            parts = (table, dict(enumerate(names))), (self._graph.output[0].name, kept)
            table = self._node("Concat", *(self._widened(t, n, every) for t, n in parts), axis=2)
        metadata = self._metadata | {
            "head": "Taught",
            "end2end": False,
            "args": {},
            "names": dict(enumerate(every)),
            "imgsz": [imgsz, imgsz],
            "taught": json.dumps({"version": VERSION, "features": self._features}),
        }
        return self._finish(table, [4 + len(every), "anchors"], metadata)

    def _detections(self, head: Head, threshold: float) -> str:
        """Columns of cx, cy, w, h and scores, in which `threshold`, unless 0, becomes 0.5."""
        node, part, (members, _, count) = self._node, self._part, head.second.shape
        hidden = node("Relu", self._convolution(self._features, head.first.T, head.first_bias))
        second = head.second.reshape(-1, count).T / members
        outputs = self._convolution(hidden, second, head.second_bias.mean(axis=(0, 1)))
        score = node("Sigmoid", part(outputs, 0, 1))

        # Each cell takes the mean of its 3x3 neighbours' boxes, weighted by their scores.
        window, steps = np.outer([1, 2, 1], [1, 2, 1]) / 16, np.array([-1, 0, 1])
        kernel = np.eye(5)[..., None, None] * window
        kernel[1, 0], kernel[2, 0] = window * steps, window * steps[:, None]
        votes = node("Concat", score, node("Mul", part(outputs, 1, 5), score), axis=1)
        sums = self._convolution(votes, kernel, np.array([1e-4, 0, 0, 0, 0]))
        score = part(sums, 0, 1)
        means = node("Reshape", node("Div", part(sums, 1, 5), score), [0, 4, -1])
        centres, sizes = node("Add", part(means, 0, 2), self._grid(score)), part(means, 2, 4)
        boxes = node("Mul", node("Concat", centres, node("Exp", sizes), axis=1), float(STRIDE))

        # Only a peak keeps its score.
        best = node("MaxPool", score, kernel_shape=[3, 3], pads=[1] * 4, strides=[1, 1])
        penalty = node("Mul", node("Sub", best, score), _PEAK_SHARPNESS)
        score = node("Relu", node("Sub", score, penalty))
        if threshold:  # A tracker also follows weak boxes, so the score must fall steeply below it.
            logit = node("Mul", node("Sub", score, threshold), _STEEPNESS / threshold)
            score = node("Sigmoid", logit)
        scores = node("Mul", node("Sigmoid", part(outputs, 5, count)), score)
        return node("Concat", boxes, node("Reshape", scores, [0, count - 5, -1]), axis=1)

    def _grid(self, cells: str) -> str:
        """Each cell's x and y. A runtime that fixes the input's size makes a constant of this."""
        node = self._node
        height, width = (node("Gather", node("Shape", cells), axis, axis=0) for axis in (2, 3))
        numbers = node("Reshape", node("Range", 0, node("Mul", height, width), 1), [1, -1])
        rows = node("Div", numbers, width)
        places = node("Concat", node("Sub", numbers, node("Mul", rows, width)), rows, axis=0)
        return node("Add", node("Cast", places, to=TensorProto.FLOAT), 0.5)

    def _widened(self, table: str, names: Mapping[int, str], every: Sequence[str]) -> str:
        """A table with a row for `every` class, which is 0 unless that is among its `names`."""
        rows = {name: self._part(table, 4 + n, 5 + n) for n, name in names.items()}
        boxes, zeros = self._part(table, 0, 4), self._node("Mul", self._part(table, 4, 5), 0.0)
        return self._node("Concat", boxes, *(rows.get(name, zeros) for name in every), axis=1)

    def _convolution(self, source: str, weights: np.ndarray, biases: np.ndarray) -> str:
        weights = weights if weights.ndim == 4 else weights[..., None, None]
        shape = {"kernel_shape": weights.shape[2:], "pads": [weights.shape[2] // 2] * 4}
        return self._node("Conv", source, weights, biases, strides=[1, 1], **shape)

    def _part(self, source: str, start: int, end: int) -> str:
        return self._node("Slice", source, [start], [end], [1])

    def _node(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        """An input is a value's name, or a constant."""
        name = f"/taught.{self._tag}/{operator}_{len(self._graph.node)}"
        names = [each if isinstance(each, str) else f"{name}_{n}" for n, each in enumerate(inputs)]
        for label, value in zip(names, map(np.asarray, inputs), strict=True):
            if kind := {"f": np.float32, "i": np.int64}.get(value.dtype.kind):
                self._graph.initializer.append(numpy_helper.from_array(value.astype(kind), label))
        self._graph.node.append(helper.make_node(operator, names, [name], name, **attributes))
        return name

    def _finish(self, output: str, shape: Sequence[Any], metadata: Mapping[str, Any]) -> bytes:
        """The model for inputs of any size, without the layers that `output` does not need."""
        graph, picture = self._graph, self._graph.input[0].name
        source, result = (
            [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", *sizes])]
            for name, sizes in ((picture, [3, "height", "width"]), (output, shape))
        )
        whole = helper.make_graph(graph.node, "taught", source, result, graph.initializer)
        model = helper.make_model(whole, opset_imports=self._model.opset_import, ir_version=8)
        model = onnx.utils.Extractor(model).extract_model([picture], [output])
        helper.set_model_props(model, {key: str(value) for key, value in metadata.items()})
        return bytes(model.SerializeToString())
