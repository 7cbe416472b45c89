"""The site tracker's settings. Imports neither numpy nor numba, so checking them is instant."""

from dataclasses import dataclass

from tracker.settings import number
from tracker.spatial.settings import CheckedSettings


@dataclass(frozen=True)
class SiteSettings(CheckedSettings):
    """Every choice that SiteTracker makes; docs/identities.md explains each."""

    forget_after_s: float = number(600.0, 2, 1e7)
    gallery_size: int = number(500, 1, 100_000)
    max_speed_m_s: float = number(3.0, 0.01, 1000)
    embeddings_per_s: float = number(4.0, 0.001, 1000)
    class_groups: tuple[tuple[int, ...], ...] = ()
