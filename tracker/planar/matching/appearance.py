"""Appearance: each track's embeddings, and how they change the gain of candidate pairs."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tracker.common.rows import as_floats
from tracker.errors import TrackerError
from tracker.planar.matching.association import FIRST, LAST, SLACK
from tracker.planar.matching.costs import FALLBACK_GAIN, FALLBACK_IOU
from tracker.planar.records import RETIRED
from tracker.settings import TrackerSettings

Embed: TypeAlias = Callable[[np.ndarray], ArrayLike]
Embeddings: TypeAlias = ArrayLike | Embed

_REFRESH_HITS = 5  # An uncontested track is embedded once in so many matches.
_BOTSORT_PROXIMITY_IOU = 0.5
# For the `fused` cost: the log-odds of identical embeddings at weight 1, and the similarity floor.
_LOG_ODDS, _MIN_SIMILARITY = 20.0, -0.5


class _Gallery:
    """One track's unit embeddings: the latest few, or with room for one, a running average."""

    def __init__(self, vector: np.ndarray, hits: int) -> None:
        self.vectors, self.hits = vector[None].copy(), hits

    def add(self, vector: np.ndarray, hits: int, settings: TrackerSettings) -> None:
        self.hits = hits
        if settings.gallery_size > 1:
            self.vectors = np.vstack([self.vectors[1 - settings.gallery_size :], vector])
        else:
            momentum = settings.embedding_momentum
            mean = momentum * self.vectors + (1.0 - momentum) * vector
            self.vectors = mean / max(float(np.linalg.norm(mean)), 1e-12)


class Appearance:
    """Computes only the embeddings that can change a match, and stores those of matched tracks."""

    def __init__(self, settings: TrackerSettings) -> None:
        self._settings = settings
        self._appearance_first = settings.association in ("cascade", "global")
        self._in_log_odds = (settings.association, settings.cost) == ("joint", "fused")
        self._galleries: dict[int, _Gallery] = {}  # by track ID
        self._vectors: dict[int, np.ndarray] = {}  # this frame's, by the caller's row
        self._length: int | None = None

    def begin(self, embeddings: Embeddings, count: int) -> Embed:
        """Begin a frame: `embeddings` as a function of rows. An array is checked at once."""
        self._vectors = {}
        return embeddings if callable(embeddings) else self._matrix(embeddings, count).__getitem__

    def rescore(
        self, tracks: np.ndarray, found: np.ndarray, pairs: np.ndarray, embed: Embed
    ) -> None:
        ids, rows = tracks["id"][pairs["track"]], found["row"][pairs["detection"]]
        galleries = [self._galleries.get(track_id) for track_id in ids.tolist()]
        self._fetch(embed, rows[self._needed(tracks, found, pairs, galleries)])
        distances = np.full(len(pairs), np.nan)
        for k, (gallery, row) in enumerate(zip(galleries, rows.tolist(), strict=True)):
            if gallery is not None and row in self._vectors:
                distances[k] = 1.0 - (gallery.vectors @ self._vectors[row]).max()
        scaled = distances / self._settings.appearance_gate
        # 1 if identical, 0 at the gate or if unknown
        similarity = np.where(np.isnan(scaled), 0.0, 1.0 - scaled)
        if self._in_log_odds:
            pairs["gain"] = self._log_odds(tracks, pairs, similarity)
        else:
            pairs["gain"] = self._gains(pairs, distances, similarity)

    def remember(self, tracks: np.ndarray) -> None:
        """Add this frame's matched embeddings to their tracks, and forget the deleted tracks."""
        kept = {}
        columns = (tracks[name].tolist() for name in ("id", "row", "hits"))
        for track_id, row, hits in zip(*columns, strict=True):
            gallery, vector = self._galleries.get(track_id), self._vectors.get(row)
            if vector is not None and gallery is not None:
                gallery.add(vector, hits, self._settings)
            elif vector is not None and track_id:
                gallery = _Gallery(vector, hits)
            if gallery is not None:
                kept[track_id] = gallery
        self._galleries, self._vectors = kept, {}

    def _needed(
        self, tracks: np.ndarray, found: np.ndarray, pairs: np.ndarray, galleries: list
    ) -> np.ndarray:
        if self._appearance_first:
            return np.ones(len(pairs), bool)
        track, detection = pairs["track"], pairs["detection"]
        contested = (np.bincount(track)[track] > 1) | (np.bincount(detection)[detection] > 1)
        embedded_at = np.array([-_REFRESH_HITS if g is None else g.hits for g in galleries])
        stale = tracks["hits"][track] + 1 - embedded_at >= _REFRESH_HITS
        # A weak detection is usually partly occluded, so its crop shows another object.
        strong = found["quality"][detection] >= self._settings.strong_score
        return strong & (contested | stale | (tracks["misses"][track] > 0))

    def _fetch(self, embed: Embed, rows: np.ndarray) -> None:
        rows = np.array(sorted(set(rows.tolist()) - self._vectors.keys()), np.int64)
        if len(rows):
            vectors = self._matrix(embed(rows), len(rows))
            with np.errstate(all="ignore"):
                vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
            usable = np.isfinite(vectors).all(axis=1)  # A zero or NaN embedding means unknown.
            self._vectors |= dict(zip(rows[usable].tolist(), vectors[usable], strict=True))

    def _matrix(self, embeddings: ArrayLike, count: int) -> np.ndarray:
        matrix = as_floats(embeddings, "embeddings", np.float32)
        if count == 0 and matrix.size == 0:
            return matrix
        if matrix.ndim != 2 or len(matrix) != count or matrix.size == 0:
            raise TrackerError(f"embeddings must have shape ({count}, D), not {matrix.shape}")
        if self._length not in (None, matrix.shape[1]):
            raise TrackerError(
                f"embeddings changed length from {self._length} to {matrix.shape[1]}: "
                "call reset() when changing the model"
            )
        self._length = matrix.shape[1]
        return matrix

    def _log_odds(
        self, tracks: np.ndarray, pairs: np.ndarray, similarity: np.ndarray
    ) -> np.ndarray:
        """Add appearance to motion as log-odds, so that it can accept or reject a doubtful pair."""
        # Field by field, because numpy copies whole records slowly.
        owners = {name: tracks[name][pairs["track"]] for name in ("fast", "id", "misses", "status")}
        if pairs["stage"][0] == LAST:  # Motion blur changes a fast object's appearance.
            return np.where((similarity < 0) & ~owners["fast"], 0.0, pairs["gain"])
        by_motion = pairs["gain"] - SLACK * (owners["id"] > 0)
        weight = _LOG_ODDS * self._settings.appearance_weight
        gains = by_motion + weight * np.maximum(similarity, _MIN_SIMILARITY)
        # A change of appearance alone, as from lighting, never breaks a track with no misses.
        unbroken = (owners["misses"] == 0) & (pairs["iou"] > FALLBACK_IOU)
        gains = np.where(unbroken, np.maximum(gains, FALLBACK_GAIN * pairs["iou"]), gains)
        return np.where((owners["status"] == RETIRED) & (similarity <= 0), 0.0, gains)

    def _gains(
        self, pairs: np.ndarray, distances: np.ndarray, similarity: np.ndarray
    ) -> np.ndarray:
        weight, gains = self._settings.appearance_weight, pairs["gain"]
        if self._appearance_first:
            blended = np.where(similarity > 0, weight * similarity + (1.0 - weight) * gains, 0.0)
            # A pair without embeddings is deferred until after the IoU stages.
            unembedded = (pairs["stage"] < FIRST) & np.isnan(distances)
            pairs["stage"][unembedded] = LAST
            gains = np.where(pairs["stage"] < FIRST, blended, gains)
        elif self._settings.association == "byte":
            similar = (similarity > 0) & (pairs["iou"] >= _BOTSORT_PROXIMITY_IOU)
            gains = np.where(similar, np.maximum(gains, weight * (1.0 - 0.5 * distances)), gains)
        else:
            gains = gains * (1.0 + weight * np.maximum(similarity, -0.99))
        return np.where((pairs["stage"] == LAST) & (similarity < 0), 0.0, gains)
