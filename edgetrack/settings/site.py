"""Settings for one identity over all sources."""

from pydantic import Field

from edgetrack.settings.section import Section
from tracker.site.settings import SiteSettings as Defaults


class SiteSettings(Section):
    # How long, and for how many that are away, appearance is remembered.
    forget_after_s: float = Field(default=Defaults.forget_after_s, ge=2, le=1e7)
    gallery_size: int = Field(default=Defaults.gallery_size, ge=1, le=100_000)
    max_speed_m_s: float = Field(default=Defaults.max_speed_m_s, ge=0.01, le=1000)
    embeddings_per_s: float = Field(default=Defaults.embeddings_per_s, ge=0.001, le=1000)
    visit_gap_s: float = Field(default=10.0, ge=0.1, le=1e7)  # an absence that ends a visit
