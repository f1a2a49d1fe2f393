import gc
import os

import pytest
import QuantLib as ql
from hypothesis import HealthCheck, settings

from support import TODAY, set_date

os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=10,
    suppress_health_check=list(HealthCheck),
)
# `.ci/run` asks for this one. `support.examples` scales the other tests' counts to match.
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def short_garbage_collections():
    """What outlives a file's tests is mostly imports, so the collector need not walk it again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def fresh_quantlib():
    """QuantLib's settings and fixings are global, so every test starts from the same ones."""
    gc.collect(1)
    ql.IndexManager.instance().clearHistories()
    ql.IborCoupon.createAtParCoupons()
    ql.Settings.instance().enforcesTodaysHistoricFixings = False
    ql.Settings.instance().includeReferenceDateEvents = False
    set_date(TODAY)
