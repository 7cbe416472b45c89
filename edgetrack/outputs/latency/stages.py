"""The stages, the threads that run them, and which of those limits the frame rate."""

from collections.abc import Iterable
from typing import Any

FOCUS_STAGES = ("motion", "flow", "plan")
LATER_STAGES = (*FOCUS_STAGES, "identities")  # than release 1
THREADS = {
    "capture": ("capture",),
    "detection": (*FOCUS_STAGES, "preprocess", "inference", "postprocess", "lidar"),
    "tracking": ("camera_motion", "appearance", "cluster", "depth", "track", "identities", "count"),
    "drawing": ("draw",),
    "output": ("output",),
}
STAGES = tuple(stage for stages in THREADS.values() for stage in stages)


def in_order(names: Iterable[str]) -> list[str]:
    """The order in which a frame passes through the stages; unknown ones come last."""
    return sorted(names, key=lambda name: STAGES.index(name) if name in STAGES else len(STAGES))


def bottleneck(per_frame_ms: dict[str, float], lanes: int) -> dict[str, Any] | None:
    """The busiest thread and its slowest stage.

    Threads overlap, so the slowest stage alone can mislead: two lanes of 30 ms inference deliver
    a frame every 15 ms, and lose to 10 ms of appearance followed by 10 ms of depth.
    """
    loads = {
        thread: sum(per_frame_ms.get(stage, 0.0) for stage in stages)
        for thread, stages in THREADS.items()
    }
    loads["detection"] /= max(lanes, 1)
    thread = max(loads, key=loads.__getitem__)
    if loads[thread] <= 0:
        return None
    return {
        "stage": max(THREADS[thread], key=lambda stage: per_frame_ms.get(stage, 0.0)),
        "thread": thread,
        "threads_ms": {name: round(ms, 4) for name, ms in loads.items()},
    }


def verdict(summary: dict[str, Any]) -> str:
    """Two sentences: what limits the frame rate, and by how much."""
    found = summary.get("bottleneck")
    if not found:
        return "No frame was timed."
    if summary.get("keeps_up"):
        return "The machine keeps up. The cameras set the rate, with no drops after warm-up."
    ms = found["threads_ms"][found["thread"]]
    return (
        f"Bottleneck: {found['stage']}. The {found['thread']} thread needs {ms:.3g} ms a frame, "
        f"which allows {1000 / max(ms, 1e-4):.1f} FPS."
    )


def focus_lines(summary: dict[str, Any]) -> list[str]:
    """A sentence for each source that ran with focus."""
    return [
        f"With {name}, the network saw {part['share_of_frames']:.0%} of the frames and "
        f"{part['share_of_pixels']:.0%} of the pixels."
        for name, part in summary.items()
        if name.startswith("focus")
    ]
