"""A signal that is known by a record of it, and by no equations."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import ClassVar, NoReturn, Self

import numpy as np

from sdefilter import checks
from sdefilter._compile.symbolic import parameter_symbols, state_symbols
from sdefilter._numerics.arrays import Array
from sdefilter.model.parameters import Parameter, require_known
from sdefilter.model.priors import Prior, Samples
from sdefilter.model.sde import SDE, checked_names
from sdefilter.model.units import TIME_SCALE


class Learnt(SDE, ABC):
    """What models, simulations and studies need of a learnt chain, which takes an SDE's place.

    Attributes
    ----------
    law : Samples
        The stationary law.
    fingerprint : str
        A digest of all that was learnt.
    """

    learnt: ClassVar[bool] = True
    law: Samples
    fingerprint: str

    def __init__(self, names: Sequence[str] | None, law: Samples, fingerprint: str) -> None:
        self._set(
            dim=law.dim, names=checked_names(names, law.dim), x=state_symbols(law.dim), law=law
        )
        self._set(fingerprint=fingerprint, domain=None, start=None, param_symbols=(), _params={})

    @abstractmethod
    def draw(self, t: Array, start: Prior | Array, rngs: Sequence[np.random.Generator]) -> Array:
        """Paths (runs, T, d) at the times `t`, from a law or from near states (d,) or (runs, d)."""

    @property
    def f(self) -> NoReturn:  # type: ignore[override]
        raise ValueError("this needs an SDE's equations, and a learnt chain has none")

    G = f

    @property
    def _dynamics(self) -> Hashable:
        return self.fingerprint

    @property
    def autonomous(self) -> bool:
        return True

    @property
    def additive(self) -> bool:
        return False

    def with_params(self, **values: Parameter) -> Self:
        """A copy with another `time_scale`, which `Model.rescaled` makes its only parameter."""
        require_known(values, self._params)
        scales = {name: checks.number(name, value, above=0) for name, value in values.items()}
        return self._replace(_params=self._params | scales)

    def _in_time_unit(self, time_scale: float) -> Self:
        params: dict[str, Parameter] = {TIME_SCALE: time_scale}
        return self._replace(_params=params, param_symbols=parameter_symbols(params))
