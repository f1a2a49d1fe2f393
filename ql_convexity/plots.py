"""Pictures of adjustments. They need the `plots` extra, and each takes and returns axes."""

from .reports.plots import adjustments, heat_map, replication

__all__ = ["adjustments", "heat_map", "replication"]
