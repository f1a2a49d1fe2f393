"""What QuantLib's Python wheel hides, or changes between versions."""

from .calls import (
    adjusted_days as adjusted_days,
    bare as bare,
    bare_dates as bare_dates,
    discounts as discounts,
    has_fixing as has_fixing,
    is_null as is_null,
    past_fixings as past_fixings,
    schedule_serials as schedule_serials,
    serials as serials,
    unwrapped as unwrapped,
    year_fractions as year_fractions,
)
from .indexes import (
    compounds_annually as compounds_annually,
    forget_last_swap as forget_last_swap,
    own_discount_curve as own_discount_curve,
    zero_vol_swap_rate as zero_vol_swap_rate,
)
from .natives import (
    FAR_RATE as FAR_RATE,
    flat_ibor_pricer as flat_ibor_pricer,
    flat_tsr as flat_tsr,
    linear_tsr as linear_tsr,
    namesake as namesake,
    overnight_index as overnight_index,
    private_index as private_index,
    zero_vol_cms_pricer as zero_vol_cms_pricer,
)
from .updates import notifying as notifying, updates_enabled as updates_enabled
from .versions import (
    CHOOSES_FUTURES_PILLARS as CHOOSES_FUTURES_PILLARS,
    HAS_DEEP_UPDATE as HAS_DEEP_UPDATE,
    SHOWS_CUBE_QUOTES as SHOWS_CUBE_QUOTES,
    SHOWS_PRICERS as SHOWS_PRICERS,
    SHOWS_SPREAD_INDEXES as SHOWS_SPREAD_INDEXES,
    cast as cast,
    compounds_over_index_accrual as compounds_over_index_accrual,
    fixing_convention as fixing_convention,
    global_curve as global_curve,
    later_overnight_terms as later_overnight_terms,
    optionlet_shift as optionlet_shift,
    shown_engine as shown_engine,
)
