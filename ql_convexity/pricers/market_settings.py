"""The checked arguments of a `MarketPricer`."""

from dataclasses import dataclass

import QuantLib as ql

from ..market.surfaces.base import Smiles
from ..market.vols.cubes import CubeReader, SwaptionSource
from ..methods.smile.wings import Wings
from ..models.base import Model
from ..models.parameters import Parameter


@dataclass(frozen=True)
class MarketSettings:
    swaptions: SwaptionSource | None
    smiles: Smiles | None
    shortest_tenor: ql.Period
    optionlet_vols: ql.OptionletVolatilityStructureHandle | None
    mapping: str
    mean_reversion: Parameter
    method: str
    wings: Wings
    correlations: dict[str, Parameter]
    effective_vols: bool
    exercise_model: Model | None = None
    # This tells the user's volatilities from any others, so that each is warned of once.
    vols_id: int = 0

    @property
    def swaption_vols(self) -> ql.SwaptionVolatilityStructureHandle | None:
        return None if self.swaptions is None else self.swaptions.handle

    @property
    def cube(self) -> CubeReader | None:
        return None if self.swaptions is None else self.swaptions.cube

    @property
    def swaption_quotes(self) -> Smiles | SwaptionSource | None:
        return self.smiles or self.swaptions

    @property
    def has_curved_mapping(self) -> bool:
        return self.mapping not in ("linear_tsr", "linear")
