"""Pictures of adjustments. They need the `plots` extra, and each takes and returns axes."""

from .reports.plots import adjustments, cms_fit, heat_map, replication, smile

__all__ = ["adjustments", "cms_fit", "heat_map", "replication", "smile"]
