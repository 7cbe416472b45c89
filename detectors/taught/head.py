"""The head: small networks that score each cell and give its box, fitted together in numpy.

Each member is fitted without some of the frames, so every frame can be judged by a member that
has not seen it. The taught model is the mean of the members.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from detectors.taught.examples import FOLDS, Cells

_HIDDEN, _STEPS, _BATCH = 48, 1000, 384
_RATE, _DECAY, _DROPOUT = 4e-3, 2.0, 0.25
_MINE_EVERY, _HARD_SHARE = 300, 0.05
_NEAR = 0.25  # a cell with a higher target learns its object's box and class


class Head(NamedTuple):
    """Its outputs are a score's logit, x and y offsets, two log sizes, and each class's logit."""

    first: np.ndarray  # features by all members' hidden units
    first_bias: np.ndarray
    second: np.ndarray  # members by hidden units by outputs
    second_bias: np.ndarray

    def hidden(self, features: np.ndarray) -> np.ndarray:
        """Members by cells by hidden units."""
        units = np.maximum(features @ self.first + self.first_bias, 0)
        return units.reshape(len(features), len(self.second), -1).transpose(1, 0, 2)

    def member(self, index: int) -> "Head":
        units = slice(index * _HIDDEN, (index + 1) * _HIDDEN)
        second, bias = self.second[index, None], self.second_bias[index, None]
        return Head(self.first[:, units], self.first_bias[units], second, bias)


def fit(cells: Cells, classes: int, progress: Callable[[float], None]) -> Head:
    """By AdamW. Member N never sees the cells of fold N. Overwrites the features."""
    random, features = np.random.RandomState(0), cells.features
    mean, spread = features[::8].mean(axis=0), features[::8].std(axis=0) + 0.02
    features -= mean
    features /= spread
    channels, near = features.shape[1], np.flatnonzero(cells.scores > _NEAR)
    sizes, logit = cells.boxes[near, 2:].mean(axis=0), 4 if classes == 1 else 0
    start = np.r_[-2, 0, 0, sizes, np.full(classes, logit)]
    weights = (
        random.normal(0, 0.5 / np.sqrt(channels), (channels, FOLDS * _HIDDEN)),
        np.zeros(FOLDS * _HIDDEN),
        random.normal(0, 0.02, (FOLDS, _HIDDEN, 5 + classes)),
        np.tile(start, (FOLDS, 1, 1)),
    )
    head = Head(*(each.astype(np.float32) for each in weights))
    moments = [(np.zeros_like(each), np.zeros_like(each)) for each in head]
    masks = ((random.rand(2048, channels) > _DROPOUT) / (1 - _DROPOUT)).astype(np.float32)
    everything = hard = np.arange(len(features))
    for step in range(_STEPS):
        if step and step % _MINE_EVERY == 0:
            hard = _hard_negatives(head, cells)
        pools = (near, everything, everything, hard)
        batch = np.concatenate([random.choice(pool, _BATCH // len(pools)) for pool in pools])
        chosen = Cells(*(column[batch] for column in cells))
        chosen.features[:] *= masks[random.randint(len(masks), size=_BATCH)]
        gradients = _gradients(head, chosen)
        rate = _RATE * min((step + 1) / 50, 1 - step / _STEPS)
        for values, gradient, (first, second) in zip(head, gradients, moments, strict=True):
            first += 0.1 * (gradient - first)
            second += 0.01 * (gradient * gradient - second)
            values *= 1 - rate * _DECAY * (values is head.first)
            values -= rate * first / (np.sqrt(second) + 1e-8)
        progress(step / _STEPS)
    scaled = head.first / spread[:, None]
    return head._replace(first=scaled, first_bias=head.first_bias - mean @ scaled)


def _hard_negatives(head: Head, cells: Cells) -> np.ndarray:
    """The cells whose score is furthest above its target, by the members that learn from them."""
    blocks = np.array_split(cells.features, 32)
    logits = np.hstack([(head.hidden(block) @ head.second)[..., 0] for block in blocks])
    excess = (expit(logits + head.second_bias[..., 0]) - cells.scores) * _seen(cells)
    return np.argsort(-excess.sum(axis=0))[: max(1, int(_HARD_SHARE * len(cells.scores)))]


def _seen(cells: Cells) -> np.ndarray:
    return cells.folds != np.arange(FOLDS)[:, None]


def _gradients(head: Head, cells: Cells) -> tuple[np.ndarray, ...]:
    """Of cross-entropy for the score and the classes, and of Huber's loss for the box."""
    hidden = head.hidden(cells.features)
    outputs = hidden @ head.second + head.second_bias
    errors, weights = np.empty_like(outputs), (cells.scores * (cells.scores > _NEAR))[:, None]
    errors[..., 0] = expit(outputs[..., 0]) - cells.scores
    units = np.exp(-cells.boxes[:, 2:])  # offsets count as shares of the box
    units = np.hstack([units, np.ones_like(units)])
    errors[..., 1:5] = (8 * units * (outputs[..., 1:5] - cells.boxes)).clip(-1, 1) * weights * units
    is_class = cells.classes[:, None] == np.arange(outputs.shape[2] - 5)
    errors[..., 5:] = (expit(outputs[..., 5:]) - is_class) * weights / 2
    errors *= _seen(cells)[..., None]
    back = (errors @ head.second.transpose(0, 2, 1)) * (hidden > 0)
    back = back.transpose(1, 0, 2).reshape(len(cells.scores), -1)
    second = hidden.transpose(0, 2, 1) @ errors
    return cells.features.T @ back, back.sum(axis=0), second, errors.sum(axis=1, keepdims=True)
