"""Models of each family: Ultralytics' with seeded weights, others' built to their description."""

from contextlib import ExitStack, closing, contextmanager

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from detectors.model.family import Letterbox
from engines.selection import open_engine
from support.standin.fixtures import standin

GRAPH_BACKENDS = ("onnx", "openvino", "tensorrt")
SIDE = 192


@contextmanager
def opened(path, backend):
    with ExitStack() as stack:
        if backend == "tensorrt":
            stack.enter_context(standin())
        yield stack.enter_context(closing(open_engine(path, backend, precision="fp32")))


def seeded_checkpoint(folder, yaml, picture, graft=None, channels=3):
    """A model from its YAML, with what fits of `graft`'s trained weights.

    Fresh layers give the same output everywhere, so their batch norms are set from `picture`.
    """
    import torch
    from ultralytics.nn import tasks

    torch.manual_seed(0)
    kinds = {"seg": "Segmentation", "pose": "Pose", "obb": "OBB", "rtdetr": "RTDETRDetection"}
    kind = kinds.get(yaml.removesuffix(".yaml").partition("-")[2], "Detection")
    model = getattr(tasks, f"{kind}Model")(yaml, channels, 80 if graft else 3, verbose=False).eval()
    trained = {}
    if graft:
        trained = torch.load(graft, weights_only=False)["model"].float().state_dict()
        if channels == 1:
            trained["model.0.conv.weight"] = trained["model.0.conv.weight"].sum(1, keepdim=True)
        model.load_state_dict(trained, strict=False)
    with torch.no_grad():
        for name, module in model.named_modules():
            if f"{name}.weight" in trained:
                continue
            if isinstance(module, torch.nn.BatchNorm2d):
                module.momentum = 1.0
                module.weight.fill_(0.5)
                module.train()
            elif isinstance(module, torch.nn.Linear) and not module.weight.any():
                module.weight.normal_(0, 0.02)
            elif isinstance(module, torch.nn.Conv2d) and "cv3" in name and module.bias is not None:
                module.weight.mul_(8)
                module.bias.fill_(-4)
        fit = "stretch" if "rtdetr" in yaml else "centre"
        box = Letterbox.fit(picture.shape[:2], (SIDE, SIDE), 32, fit)
        box.fill(picture, planes := np.empty((channels, *box.canvas), np.float32))
        model.end2end = yaml.startswith("yolo26")
        model(torch.from_numpy(planes)[None])
    path = folder / yaml.replace(".yaml", ".pt")
    arguments = {"imgsz": SIDE, "task": tasks.guess_model_task(model) or "detect"}
    torch.save({"model": model.eval(), "train_args": arguments}, path)
    return path


def exported(checkpoint, **options):
    from ultralytics import YOLO

    options = {"dynamic": True, "simplify": False, "opset": 17} | options
    return checkpoint.parent / YOLO(checkpoint).export(format="onnx", **options)


def write_graph(path, text, metadata=None, **constants):
    graph = onnx.parser.parse_graph(text)
    graph.initializer.extend(numpy_helper.from_array(v, name) for name, v in constants.items())
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    helper.set_model_props(model, metadata or {})
    onnx.save(model, path)
    return path


def constant_model(path, outputs, side=64, metadata=None):
    """Gives these arrays, by name, whatever the picture."""
    ports, lines = [], ["mean = ReduceMean <keepdims = 0> (images)", "nothing = Mul (mean, zero)"]
    for name, array in outputs.items():
        kind = helper.np_dtype_to_tensor_dtype(array.dtype)
        ports.append(f"{TensorProto.DataType.Name(kind).lower()}{list(array.shape)} {name}")
        lines += [
            f"no_{name} = Cast <to = {kind}> (nothing)",
            f"{name} = Add (c_{name}, no_{name})",
        ]
    text = f"g (float[1, 3, {side}, {side}] images) => ({', '.join(ports)}) {{ {' '.join(lines)} }}"
    constants = {f"c_{name}": array for name, array in outputs.items()}
    return write_graph(path, text, metadata, zero=np.array(0, np.float32), **constants)


# These three have a query for each colour channel, whose score comes from the channel's mean.
QUERIES = np.float32([[[0.25, 0.5, 0.1, 0.4], [0.6, 0.3, 0.2, 0.2], [0.8, 0.8, 0.3, 0.1]]])
_MEANS = "means = ReduceMean <axes = [2, 3], keepdims = 0> ({})"


def makers_rt_detr(path):
    """As RT-DETR's and D-FINE's scripts export: any batch, and finished boxes in given pixels."""
    text = f"""
        g (int64[N, 2] orig_target_sizes, float[N, 3, 64, 96] images)
            => (int64[N, 3] labels, float[N, 3, 4] boxes, float[N, 3] scores) {{
            {_MEANS.format("images")}
            scores = Identity (means)
            sizes = Cast <to = 1> (orig_target_sizes)
            twice = Concat <axis = 1> (sizes, sizes)
            scale = Unsqueeze (twice, one)
            boxes = Mul (corners, scale)
            nothing = Sub (means, means)
            whole = Cast <to = 7> (nothing)
            labels = Add (whole, classes)
        }}"""
    centres, halves = QUERIES[..., :2], QUERIES[..., 2:] / 2
    corners = np.concatenate([centres - halves, centres + halves], axis=2)
    return write_graph(path, text, corners=corners, one=np.int64([1]), classes=np.int64([1, 3, 6]))


def rf_detr(path, names=("input", "dets", "labels")):
    """The logits of classes 1, 3 and 6 of 91 are the means of the channels."""
    picture, boxes, logits = names
    text = f"""
        g (float[1, 3, 56, 56] {picture}) => (float[1, 3, 4] {boxes}, float[1, 3, 91] {logits}) {{
            {_MEANS.format(picture)}
            column = Unsqueeze (means, two)
            spread = Mul (column, chosen)
            {logits} = Add (spread, rest)
            nothing = Sub (column, column)
            {boxes} = Add (queries, nothing)
        }}"""
    chosen = np.eye(91, dtype=np.float32)[[1, 3, 6]]
    return write_graph(
        path, text, two=np.int64([2]), chosen=chosen, rest=20 * (chosen - 1), queries=QUERIES
    )
