from contextlib import closing

import cv2
import numpy as np
import onnx
import pytest

from detectors.appearance import ColourHistogram, ReidModel
from engines.errors import EngineError
from support.standin import models
from support.standin.fixtures import standin
from support.standin.install import JETPACK_6

BAD_BOXES = np.array([[np.nan, 0, 5, 5], [-30, -30, -5, -5], [9, 9, 3, 3], [4, 4, 4, 20]])


@pytest.fixture(scope="module")
def network():
    timm = pytest.importorskip("timm")
    try:
        return timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
    except Exception as error:  # the hub's client has no one class for being unreachable
        pytest.skip(f"timm/resnet18.a1_in1k cannot be downloaded: {error}")


def export(network, path, batch=None):
    import torch

    axes = None if batch else {"crops": {0: "batch"}}
    example = torch.zeros(batch or 1, 3, 128, 64)
    torch.onnx.export(
        network, example, path, input_names=["crops"], dynamic_axes=axes, dynamo=False
    )
    return path


@pytest.fixture(scope="module")
def onnx_file(network, tmp_path_factory):
    return export(network, tmp_path_factory.mktemp("reid") / "resnet18.onnx")


@pytest.fixture(scope="module")
def scene():
    generator = np.random.default_rng(0)
    image = cv2.resize(generator.integers(0, 256, (24, 32, 3), np.uint8), (640, 480))
    corners = generator.integers(0, 300, (11, 2))
    return image, np.hstack([corners, corners + generator.integers(30, 170, (11, 2))])


def reference(network, image, boxes):
    import torch
    from torchvision.transforms.functional import normalize, to_tensor

    crops = [cv2.resize(image[y1:y2, x1:x2, ::-1], (64, 128)) for x1, y1, x2, y2 in boxes]
    batch = torch.stack([to_tensor(crop) for crop in crops])
    with torch.no_grad():
        vectors = network(normalize(batch, (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)))
    return torch.nn.functional.normalize(vectors).numpy()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
class TestReidModel:
    @pytest.mark.parametrize(("backend", "least"), [("onnx", 0.9999), ("openvino", 0.995)])
    def test_agrees_with_pytorch(self, network, onnx_file, scene, backend, least):
        image, boxes = scene
        vectors = ReidModel(onnx_file, backend).embed(image, np.vstack([BAD_BOXES, boxes]))
        assert not vectors[:4].any()
        assert (vectors[4:] * reference(network, image, boxes)).sum(axis=1).min() > least

    def test_a_fixed_batch_takes_any_number_of_boxes(self, network, scene, tmp_path):
        model = ReidModel(export(network, tmp_path / "four.onnx", batch=4), "onnx")
        np.testing.assert_allclose(model.embed(*scene), reference(network, *scene), atol=1e-4)
        assert model.embed(scene[0], np.empty((0, 4))).shape == (0, 512)

    def test_other_networks_are_refused(self, tmp_path):
        torch = pytest.importorskip("torch")
        path = export(torch.nn.Conv2d(3, 4, 3), tmp_path / "maps.onnx")
        with pytest.raises(EngineError, match=r"maps\.onnx is not a re-identification model"):
            ReidModel(path, "onnx")
        with pytest.raises(EngineError, match="to ONNX first"):
            ReidModel("osnet.pt")


def mean_colours(path, flat_shape):
    """A network that declares any batch, and reshapes its output to `flat_shape`."""
    model = models.tiny(("batch", 3, 32, 32))
    model.graph.initializer[1].CopyFrom(onnx.numpy_helper.from_array(np.int64(flat_shape), "flat"))
    model.graph.output[0].CopyFrom(onnx.helper.make_tensor_value_info("output0", 1, ["n", "d"]))
    onnx.save(model, path)
    return path


@pytest.mark.parametrize("backend", ["onnx", "openvino"])
@pytest.mark.parametrize("flat_shape", [(1, 6), (1, -1)])
def test_a_model_that_only_claims_to_take_any_batch(tmp_path, scene, backend, flat_shape):
    expected = ReidModel(mean_colours(tmp_path / "any.onnx", (0, 6)), "onnx").embed(*scene)
    model = ReidModel(mean_colours(tmp_path / "one.onnx", flat_shape), backend)
    np.testing.assert_allclose(model.embed(*scene), expected, atol=0.02)


def test_an_engine_for_small_batches_takes_a_crowd(tmp_path, scene):
    graph = mean_colours(tmp_path / "any.onnx", (0, 6))
    profile = [(batch, 3, 32, 32) for batch in (1, 2, 5)]
    path = models.write_engine(tmp_path / "a.engine", onnx.load(graph), JETPACK_6, profile=profile)
    expected = ReidModel(graph, "onnx").embed(*scene)
    with standin(), closing(ReidModel(path)) as model:
        np.testing.assert_allclose(model.embed(*scene), expected, atol=1e-5)


def test_histogram_knows_top_from_trousers():
    image = np.zeros((100, 120, 3), np.uint8)
    image[:50, :80], image[50:, :80] = (0, 0, 200), (200, 0, 0)
    image[:50, 80:], image[50:, 80:] = (200, 0, 0), (0, 0, 200)
    boxes = np.array([[0, 0, 40, 100], [45, 10, 75, 90], [80, 0, 400, 100], *BAD_BOXES])
    vectors = ColourHistogram().embed(image, boxes)
    np.testing.assert_allclose(vectors @ vectors[0], [1, 1, 0, 0, 0, 0, 0], atol=1e-5)


def test_histogram_finds_the_same_person_a_second_later(pets_video):
    truth = np.loadtxt(pets_video.parent / "gt/gt.txt", delimiter=",")
    video, histogram, seen = cv2.VideoCapture(str(pets_video)), ColourHistogram(), []
    for frame in range(1, 151):
        rows = truth[truth[:, 0] == frame]
        boxes = np.hstack([rows[:, 2:4], rows[:, 2:4] + rows[:, 4:6]])
        seen.append((rows[:, 1], histogram.embed(video.read()[1], boxes)))
    right = [
        later_ids[(later @ vector).argmax()] == person
        for (ids, vectors), (later_ids, later) in zip(seen, seen[10:], strict=False)
        for person, vector in zip(ids, vectors, strict=True)
        if person in later_ids
    ]
    assert np.mean(right) > 0.85
