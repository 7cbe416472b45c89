"""Searching a preset's settings with Optuna, and judging the result on data held out from it."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from edgetrack.errors import InputError
from edgetrack.evaluation.benchmark import Benchmark, Range, with_tracker
from edgetrack.evaluation.scoring.scorer import WHOLE, Part, Scorer
from edgetrack.settings import Settings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sample:
    """The data on one side of the split."""

    sequences: Sequence[str]
    part: Part = WHOLE

    def __str__(self) -> str:
        names, (start, end) = ", ".join(self.sequences), self.part
        return names if self.part == WHOLE else f"{start:.0%} to {end:.0%} of {names}"


@dataclass(frozen=True)
class Outcome:
    settings: Settings  # the best found, or the given ones if no trial beat them
    trials: int
    tuning_hota: tuple[float, float]  # before and after
    held_out_hota: tuple[float, float]


def split(sequences: Sequence[str], held_out: Sequence[str] = ()) -> tuple[Sample, Sample]:
    """What to tune on and what to report on: every third sequence, or a lone one's last third."""
    if not held_out and len(sequences) == 1:
        return Sample(sequences, (0.0, 2 / 3)), Sample(sequences, (2 / 3, 1.0))
    held_out = held_out or sequences[1::3]
    tuning = [name for name in sequences if name not in held_out]
    if not tuning:
        raise InputError("--hold-out names every sequence. Leave at least one to tune on.")
    return Sample(tuning), Sample(held_out)


def tune(
    benchmark: Benchmark,
    scorer: Scorer,
    settings: Settings,
    samples: tuple[Sample, Sample],
    *,
    trials: int,
    timeout_s: float | None = None,
    seed: int = 0,
) -> Outcome:
    """Settings that the user has set stay as they are. Ctrl-C ends the search with the best yet."""
    try:
        import optuna
    except ImportError:
        raise InputError("Tuning needs Optuna: pip install optuna") from None

    def hota(candidate: Settings, sample: Sample) -> float:
        return scorer.hota(
            scorer.score_text(name, benchmark.replay(name, candidate).text, True, sample.part)
            for name in sample.sequences
        )

    def objective(trial: Any) -> float:
        values = {name: _suggest(trial, name, domain) for name, domain in space.items()}
        trial.set_user_attr("values", values)
        result = hota(with_tracker(settings, **values), tuning)
        log.info("Trial %d of %d: HOTA %.2f (start %.2f)", trial.number + 1, trials, result, start)
        return result

    tuning, held_out = samples
    tunable, fixed = benchmark.search_space(settings), settings.tracker.overrides
    space = {key: domain for key, domain in tunable.items() if key not in fixed}
    if not space:
        raise InputError("Every setting that can be tuned is already set. Leave some of them out.")
    start, held_out_start = hota(settings, tuning), hota(settings, held_out)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=min(10, trials // 3))
    study = optuna.create_study(direction="maximize", sampler=sampler)
    # A good preset is hard to beat from random points, so the search also starts at it.
    current = benchmark.tracker_settings(settings)
    study.enqueue_trial({k: current[k] for k in space if _contains(space[k], current.get(k))})
    try:
        study.optimize(objective, n_trials=trials, timeout=timeout_s)
    except KeyboardInterrupt:
        log.info("Stopped. Keeping the best so far.")

    done = [trial for trial in study.trials if trial.value is not None]
    if not done or study.best_value <= start:
        return Outcome(settings, len(done), (start, start), (held_out_start, held_out_start))
    best = with_tracker(settings, **study.best_trial.user_attrs["values"])
    held_out_hota = held_out_start, hota(best, held_out)
    return Outcome(best, len(done), (start, study.best_value), held_out_hota)


def _contains(domain: Range | Sequence[Any], value: Any) -> bool:
    if isinstance(domain, Range):
        return value is not None and domain.low <= value <= domain.high
    return value is not None and value in domain


def _suggest(trial: Any, name: str, domain: Range | Sequence[Any]) -> Any:
    if not isinstance(domain, Range):
        return trial.suggest_categorical(name, list(domain))
    if isinstance(domain.low, int) and isinstance(domain.high, int):
        return trial.suggest_int(name, domain.low, domain.high, log=domain.log)
    # Rounded before it is tried, so that the file holds exactly what was scored.
    return float(f"{trial.suggest_float(name, domain.low, domain.high, log=domain.log):.3g}")


def config_text(outcome: Outcome) -> str:
    """A settings file for --config."""
    import yaml

    affect_tracks = {"conf", "detect_every", "reid", "reid_scaling"}
    given = outcome.settings.model_dump(mode="json", include=affect_tracks, exclude_defaults=True)
    config = {"version": 1, **given, "tracker": outcome.settings.tracker.model_dump(mode="json")}
    before, after = outcome.held_out_hota
    return (
        f"# From `edgetrack tune`, {outcome.trials} trials. "
        f"HOTA on held-out data: {before:.2f} before, {after:.2f} after.\n"
        + yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
    )
