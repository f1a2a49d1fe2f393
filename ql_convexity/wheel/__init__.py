"""What QuantLib's Python wheel hides, or changes between versions."""

from .calls import bare, bare_dates, discounts, has_fixing, is_null, schedule_serials, unwrapped
from .indexes import compounds_annually, forget_last_swap, own_discount_curve, still_swap_rate
from .natives import (
    FAR_RATE,
    flat_tsr,
    linear_tsr,
    namesake,
    overnight_index,
    private_index,
    still_cms_pricer,
    still_ibor_pricer,
)
from .updates import notifying, updates_enabled
from .versions import (
    HAS_DEEP_UPDATE,
    SHOWS_CUBE_QUOTES,
    SHOWS_PRICERS,
    SHOWS_SPREAD_INDEXES,
    cast,
    compounds_over_index_accrual,
    fixing_convention,
    global_curve,
    later_overnight_terms,
    optionlet_shift,
    shown_engine,
)

__all__ = [
    "FAR_RATE",
    "HAS_DEEP_UPDATE",
    "SHOWS_CUBE_QUOTES",
    "SHOWS_PRICERS",
    "SHOWS_SPREAD_INDEXES",
    "bare",
    "bare_dates",
    "cast",
    "compounds_annually",
    "compounds_over_index_accrual",
    "discounts",
    "fixing_convention",
    "flat_tsr",
    "forget_last_swap",
    "global_curve",
    "has_fixing",
    "is_null",
    "later_overnight_terms",
    "linear_tsr",
    "namesake",
    "notifying",
    "optionlet_shift",
    "overnight_index",
    "own_discount_curve",
    "private_index",
    "schedule_serials",
    "shown_engine",
    "still_cms_pricer",
    "still_ibor_pricer",
    "still_swap_rate",
    "unwrapped",
    "updates_enabled",
]
