"""Checkpoints with random weights, written by Ultralytics and torch, and ways to alter one."""

import zipfile

# Every layer that the reader knows, in a model of a few thousand weights.
SMALL = {
    "nc": 3,
    "scale": "n",
    "backbone": [
        [-1, 1, "Conv", [8, 6, 2, 2]],
        [-1, 1, "Conv", [8, 3, 2]],
        [-1, 1, "C2f", [8, True]],
        [-1, 1, "DWConv", [8, 3, 2]],
        [-1, 1, "C3k2", [16, True]],
        [-1, 1, "Conv", [16, 3, 2]],
        [-1, 1, "C3", [16]],
        [-1, 1, "SPPF", [16, 5]],
    ],
    "head": [
        [-1, 1, "nn.Upsample", [None, 2, "nearest"]],
        [[-1, 4], 1, "Concat", [1]],
        [-1, 1, "C2", [16, False]],
        [7, 1, "C3k2", [16, False, 0.5, True]],
        [[10, 11], 1, "Detect", ["nc"]],
    ],
}


def network(design=SMALL, classes=None, channels=3, kind="DetectionModel"):
    """Its batch norms are fitted to noise, or the signal would die out within a few layers."""
    import torch
    from ultralytics.nn import tasks

    torch.manual_seed(0)
    model = getattr(tasks, kind)(design, ch=channels, nc=classes, verbose=False)
    with torch.no_grad():
        for layer in model.modules():
            if isinstance(layer, torch.nn.BatchNorm2d):
                layer.momentum = 1.0
                layer.weight.uniform_(0.2, 0.6)
                layer.bias.normal_(0, 0.3)
            elif isinstance(layer, torch.nn.Conv2d) and layer.bias is not None:
                layer.bias.normal_()
        model.train()(torch.rand(2, channels, 128, 128))
        for layer in model.modules():
            if isinstance(layer, torch.nn.BatchNorm2d):  # or rounding would grow in quiet channels
                layer.running_var += 0.1 * layer.running_var.mean()
    model.names = {number: f"thing {number}" for number in model.names}
    return model.eval()


def save(path, model, options=None, **entries):
    import torch

    torch.save({"model": model, "train_args": {"imgsz": 96}} | entries, path, **options or {})
    return path


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name.partition("/")[2]: archive.read(name) for name in archive.namelist()}


def zipped(path, contents, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in contents.items():
            archive.writestr(f"model/{name}", content)
    return path
