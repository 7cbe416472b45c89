"""HOTA, CLEAR and identity metrics by TrackEval, on files that our own readers have checked."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edgetrack.errors import InputError
from edgetrack.evaluation import benchmark
from edgetrack.evaluation.scoring import labels
from edgetrack.evaluation.scoring.labels import Labels, OwnClasses, Truth
from edgetrack.formats.mot import CLASS_NUMBERS, read_sequence_info
from edgetrack.formats.table import Table, parse_table, read_table

log = logging.getLogger(__name__)

Figures = dict[str, float]
Part = tuple[float, float]  # where to start and stop, as shares of a sequence's length
WHOLE = (0.0, 1.0)
# For IDF1, TrackEval makes square matrices with a row for each true and each reported ID.
_MAX_IDS = 20_000
# MOT20 differs in one rule: a track on a non-motorised vehicle is ignored, not counted as false.
_MOT_RULES = ("mot17", "mot20")
_MIN_IOU = 0.5 - np.finfo(float).eps
_KEEP_PAIR_BONUS = 1000

_PERCENTAGES = {
    "HOTA": ("HOTA", "DetA", "AssA", "LocA"),
    "CLEAR": ("MOTA", "MOTP"),
    "Identity": ("IDF1",),
}
_COUNTS = {"IDSW": "IDSW", "FP": "CLR_FP", "FN": "CLR_FN", "Frag": "Frag", "MT": "MT", "ML": "ML"}


@dataclass(frozen=True)
class Switch:
    sequence: str
    frame: int  # as the benchmark's files count it
    category: str
    truth_id: int
    old_id: int
    new_id: int


@dataclass(frozen=True)
class Scored:
    """One sequence's results, by class and then by metric, as TrackEval gives them."""

    classes: dict[str, dict[str, Any]]
    switches: list[Switch]

    def has_truth(self, name: str) -> bool:
        hota = self.classes[name]["HOTA"]
        return bool(hota["HOTA_TP"][0] + hota["HOTA_FN"][0])


class Scorer:
    """Scores results against one data set's ground truth, which it reads once.

    `rules` is one of _MOT_RULES. Without it, labels with classes of their own are scored by class,
    and for others the folder's and the sequence's names decide.
    """

    def __init__(
        self, dataset: Path, sequences: Sequence[str] | None = None, rules: str | None = None
    ) -> None:
        try:
            from trackeval import metrics
        except ImportError:
            raise InputError("Scoring needs TrackEval: pip install trackeval") from None
        quiet = {"PRINT_CONFIG": False}
        self._metrics = {
            "HOTA": metrics.HOTA(),
            "CLEAR": metrics.CLEAR(quiet),
            "Identity": metrics.Identity(quiet),
        }
        self._dataset = dataset
        self._kitti = benchmark.is_kitti(dataset)
        if rules is not None and self._kitti:
            raise InputError(
                f"{dataset} is a KITTI folder, with KITTI's own rules. Leave out --rules."
            )
        if rules is not None and rules.lower() not in _MOT_RULES:
            raise InputError(f"Unknown --rules '{rules}'. Choose from: {', '.join(_MOT_RULES)}.")
        self._chosen_rules = rules
        found = _ground_truth_files(dataset, self._kitti)
        self.sequences = benchmark.select(dataset, list(found), sequences)
        self._files = {name: found[name] for name in self.sequences}
        if missing := [name for name, (path, _) in self._files.items() if not path.is_file()]:
            raise InputError(
                f"No ground truth for {', '.join(missing)}: {self._files[missing[0]][0]} does not "
                "exist. Add it, or name the other sequences with --sequence."
            )
        tables = {name: read_table(path) for name, (path, _) in self._files.items()}
        self._own = None if self._kitti or rules else self._own_classes(tables)
        if self._own:
            self._truth = self._own.truth
        else:
            self._truth = {n: self._labels(n, table, is_truth=True) for n, table in tables.items()}
        usual = ("car", "pedestrian") if self._kitti else ("pedestrian",)
        self.classes = tuple(self._own.names) if self._own else usual
        self.has_own_classes = self._own is not None

    def _own_classes(self, tables: dict[str, Table]) -> OwnClasses | None:
        truths = {n: Truth(table, self._files[n][1], self._dataset) for n, table in tables.items()}
        if not any(truth.has_own_classes() for truth in truths.values()):
            return None
        log.info("Scoring each class. For MOTChallenge's pedestrians alone: --rules mot17")
        return OwnClasses(truths)

    def score_folder(self, results: Path, switches: bool = False) -> dict[str, Scored]:
        """Score RESULTS/SEQUENCE.txt or .csv. A lone sequence may be given the file itself."""
        if results.is_file() and len(self.sequences) == 1:
            paths = {self.sequences[0]: results}
        elif results.is_dir():
            paths = {name: _results_file(results, name) for name in self.sequences}
        else:
            raise InputError(f"{results} is not a folder. Give the folder of SEQUENCE.txt files.")
        if missing := [path.name for path in paths.values() if not path.is_file()]:
            raise InputError(
                f"{results} lacks {', '.join(missing)}. Track every sequence, or name those to "
                "score with --sequence."
            )
        scored = {}
        for name, path in paths.items():
            if not (table := read_table(path)):
                log.warning("%s holds no tracks, so every object counts as missed.", path)
            scored[name] = self._score(name, table, switches)
        return scored

    def score_site(self, results: Path) -> Scored:
        """Score the concatenated sequences, so that an object needs one ID in all cameras."""
        if self._kitti:
            raise InputError(f"{self._dataset} is a KITTI folder, and so no site of fixed cameras.")
        truths, found, starts = [], [], [0]
        for name in self.sequences:
            path = results if results.is_file() else _results_file(results, name)
            truth, own = self._truth[name], self._labels(name, read_table(path))
            truths.append(truth)
            found.append(own)
            starts.append(starts[-1] + max(truth.frames.max(initial=0), own.frames.max(initial=0)))
        both = labels.concatenate(truths, starts), labels.concatenate(found, starts)
        _check_id_count(*both, results, self._dataset)
        by_class = self._by_class(self.sequences[0], *both, _frames_to_score(*both, None, WHOLE))
        return Scored({name: self._measure(data) for name, data in by_class}, [])

    def score_text(
        self, sequence: str, text: str, hota_only: bool = False, part: Part = WHOLE
    ) -> Scored:
        table = parse_table(text, Path(f"{sequence}.txt"))
        return self._score(sequence, table, False, hota_only, part)

    def figures(self, scored: Iterable[Scored]) -> dict[str, Figures]:
        """By class, the sequences combined as the benchmarks do it. Ratios are in percent."""
        sequences = list(scored)
        by_class = {}
        for name in self.classes:
            combined = {}
            for metric in sequences[0].classes[name]:
                parts = dict(enumerate(sequence.classes[name][metric] for sequence in sequences))
                combined[metric] = self._metrics[metric].combine_sequences(parts)
            by_class[name] = _figures(combined)
        return by_class

    def hota(self, scored: Iterable[Scored]) -> float:
        """One figure to rank by: the mean over the classes that have ground truth."""
        sequences = list(scored)
        figures = self.figures(sequences)
        present = [name for name in self.classes if any(each.has_truth(name) for each in sequences)]
        return float(np.mean([figures[name]["HOTA"] for name in present])) if present else 0.0

    def _score(
        self, name: str, table: Table, switches: bool, hota_only: bool = False, part: Part = WHOLE
    ) -> Scored:
        path, length = self._files[name]
        truth, results = self._truth[name], self._labels(name, table)
        if not hota_only:
            _check_id_count(truth, results, table.path, path)
        frames = _frames_to_score(truth, results, length, part)
        scored = Scored({}, [])
        for class_name, data in self._by_class(name, truth, results, frames):
            scored.classes[class_name] = self._measure(data, hota_only)
            if switches:
                as_in_files = frames - 1 if self._kitti else frames
                scored.switches.extend(_find_switches(data, class_name, as_in_files.tolist()))
        return scored

    def _measure(self, data: dict[str, Any], hota_only: bool = False) -> dict[str, Any]:
        metrics = ["HOTA"] if hota_only else self._metrics
        return {metric: self._metrics[metric].eval_sequence(data) for metric in metrics}

    def _by_class(
        self, sequence: str, truth: Labels, results: Labels, frames: np.ndarray
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        rules = self._rules(sequence)
        if self._own:
            for name, own_truth, own_results in self._own.split(truth, results):
                raw = {"seq": sequence} | _raw_data(own_truth, own_results, frames, rules)
                yield name, rules.get_preprocessed_seq_data(raw, "pedestrian")
        else:
            raw = {"seq": sequence} | _raw_data(truth, results, frames, rules)
            yield from ((name, rules.get_preprocessed_seq_data(raw, name)) for name in self.classes)

    def _labels(self, sequence: str, table: Table, is_truth: bool = False) -> Labels:
        length = self._files[sequence][1]
        if self._own:
            return self._own.results(sequence, table, length)
        if is_truth and not table:
            log.warning("%s holds no objects, so every track counts as false.", table.path)
        if self._kitti:
            return labels.kitti_labels(table, length)
        return labels.mot_labels(table, length, is_truth)

    def _rules(self, sequence: str) -> Any:
        """TrackEval's rules on distractors and ignored regions, without its file handling."""
        from trackeval.datasets import Kitti2DBox, MotChallenge2DBox

        if self._kitti:
            rules = Kitti2DBox.__new__(Kitti2DBox)
            rules.class_name_to_class_id = labels.KITTI_CLASSES
            rules.max_occlusion, rules.max_truncation, rules.min_height = 2, 0, 25
            return rules
        rules = MotChallenge2DBox.__new__(MotChallenge2DBox)
        names = f"{self._dataset.resolve().name} {sequence}".lower()
        rules.benchmark = (self._chosen_rules or ("mot20" if "mot20" in names else "mot17")).upper()
        rules.do_preproc = True
        rules.class_name_to_class_id = labels.MOT_CLASSES
        rules.valid_class_numbers = list(CLASS_NUMBERS)
        return rules


def _results_file(folder: Path, sequence: str) -> Path:
    text, csv = folder / f"{sequence}.txt", folder / f"{sequence}.csv"
    return csv if csv.is_file() and not text.is_file() else text


def _ground_truth_files(dataset: Path, kitti: bool) -> dict[str, tuple[Path, int | None]]:
    """Each sequence's ground truth and, where the data set states it, its length."""
    if not kitti:
        return {
            name: (folder / "gt" / "gt.txt", read_sequence_info(folder).length)
            for name, folder in benchmark.mot_sequences(dataset).items()
        }
    lengths = benchmark.kitti_sequences(dataset)
    if not lengths:
        raise InputError(f"{dataset} has no ground truth: label_02/SEQUENCE.txt is missing.")
    return {name: (dataset / "label_02" / f"{name}.txt", n) for name, n in lengths.items()}


def _check_id_count(truth: Labels, results: Labels, results_path: Path, truth_path: Path) -> None:
    if (count := len(np.unique(truth.ids)) + len(np.unique(results.ids))) > _MAX_IDS:
        raise InputError(
            f"{results_path} and {truth_path} hold {count} IDs, over the limit of {_MAX_IDS}. "
            "Check that an ID lasts from frame to frame, or split the sequence."
        )


def _frames_to_score(truth: Labels, results: Labels, length: int | None, part: Part) -> np.ndarray:
    """The frames of `part` that have any box. Empty frames change no metric."""
    frames = np.union1d(truth.frames, results.frames)
    length = length or frames.max(initial=1)
    return frames[(frames > round(part[0] * length)) & (frames <= round(part[1] * length))]


def _raw_data(truth: Labels, results: Labels, frames: np.ndarray, rules: Any) -> dict[str, Any]:
    """The per-frame lists that TrackEval's own loaders would produce."""
    true_rows, result_rows = truth.rows_of(frames), results.rows_of(frames)
    raw: dict[str, Any] = {"num_timesteps": len(true_rows)}
    for side, source, rows in (("gt", truth, true_rows), ("tracker", results, result_rows)):
        # TrackEval allocates an array as long as the highest ID.
        compact_ids = np.unique(source.ids, return_inverse=True)[1]
        raw[f"{side}_ids"] = [compact_ids[r] for r in rows]
        raw[f"{side}_classes"] = [source.classes[r] for r in rows]
    # TrackEval renumbers IDs, so the original IDs are passed in two fields that no metric reads.
    raw["gt_dets"] = [truth.ids[r, None] for r in true_rows]
    raw["tracker_confidences"] = [results.ids[r] for r in result_rows]
    raw["tracker_dets"] = [results.boxes[r] for r in result_rows]
    raw["gt_extras"] = [{key: values[r] for key, values in truth.extras.items()} for r in true_rows]
    if truth.ignored:
        regions = truth.ignored.rows_of(frames)
        raw["gt_crowd_ignore_regions"] = [truth.ignored.boxes[r] for r in regions]
    raw["similarity_scores"] = [
        rules._calculate_box_ious(truth.boxes[r], boxes, box_format="x0y0x1y1")
        for r, boxes in zip(true_rows, raw["tracker_dets"], strict=True)
    ]
    return raw


def _figures(results: dict[str, Any]) -> Figures:
    figures = {
        name: round(100 * float(np.mean(result[name])), 2)
        for metric, result in results.items()
        for name in _PERCENTAGES[metric]
    }
    if "CLEAR" in results:
        figures |= {name: int(results["CLEAR"][key]) for name, key in _COUNTS.items()}
    return figures


def _find_switches(data: dict[str, Any], category: str, frames: list[int]) -> list[Switch]:
    """ID switches by CLEAR's matching: keep pairs that still overlap, then maximise the IoU."""
    from scipy.optimize import linear_sum_assignment

    switches = []
    latest: dict[int, int] = {}
    pairs: dict[int, int] = {}
    columns = (data["gt_dets"], data["tracker_confidences"], data["similarity_scores"])
    for frame, truth_column, track_ids, ious in zip(frames, *columns, strict=True):
        if not ious.size:
            continue
        truth_ids = truth_column[:, 0].tolist()
        kept = np.array([pairs.get(truth_id, -1) for truth_id in truth_ids])[:, None] == track_ids
        gains = np.where(ious >= _MIN_IOU, ious + _KEEP_PAIR_BONUS * kept, 0)
        assigned = zip(*linear_sum_assignment(-gains), strict=True)
        pairs = {truth_ids[i]: int(track_ids[j]) for i, j in assigned if gains[i, j] > 0}
        switches += [
            Switch(data["seq"], frame, category, truth_id, latest[truth_id], track_id)
            for truth_id, track_id in pairs.items()
            if latest.get(truth_id, track_id) != track_id
        ]
        latest |= pairs
    return switches
