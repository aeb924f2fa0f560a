"""How much each approximation loses against a reference posterior."""

import time
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sdefilter import _notebook, checks
from sdefilter._driver.estimation import CountingStream, Method, Stream, estimate
from sdefilter._numerics.arrays import Array, Integers
from sdefilter.checks import Seed
from sdefilter.errors import collect_cautions
from sdefilter.filters.protocol import Filter
from sdefilter.filters.registry import resolve
from sdefilter.model import Model
from sdefilter.results import Estimate
from sdefilter.simulation.problem import Problem
from sdefilter.studies.distances import Marginal, distances
from sdefilter.studies.identity import describe
from sdefilter.studies.reference import own_error, with_error_estimate
from sdefilter.studies.running import (
    Z95,
    Methods,
    difference,
    filters_by_label,
    period_of,
    whole_seed,
)

if TYPE_CHECKING:
    import pandas
    import xarray

    from sdefilter.plots.comparison import AxesColumn


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    table : pandas.DataFrame
        One row per method, for the chosen component: `mean_error` (root mean square, in state
        units), mean `hellinger` (not squared) and `kl`, `nmse` and `coverage` if the truth was
        given, `loglik`, the counts of `failed` and `lost` runs, and wall-clock `seconds` per
        sample on one thread.
    series : xarray.Dataset
        For every component: `mean_error` over `t`, and `hellinger` and `kl` over `instant`.
    reference, component : str
    reference_error, reference_std_error : float
        The root mean square error of the reference's own mean and standard deviation, in state
        units; NaN if unknown. A `mean_error` that is not well above the first means nothing.
    reference_error_source : str
        How those two were found.
    """

    table: "pandas.DataFrame"
    series: "xarray.Dataset"
    reference: str
    component: str
    reference_error: float = np.nan
    reference_std_error: float = np.nan
    reference_error_source: str = "not estimated"

    def plot(self, axes: "AxesColumn | None" = None) -> "AxesColumn":
        """Draw the three distances over time, on three axes; returns them."""
        from sdefilter.plots.comparison import plot_comparison

        return plot_comparison(self, axes)

    def __repr__(self) -> str:
        table = self._shown.to_string(float_format="{:.4g}".format)
        return f"{self._title}\n{table}\n{self._own_error}"

    def _repr_html_(self) -> str:
        header = ["method", *self.table.columns]
        return _notebook.table(self._title, header, self._shown.itertuples(), [self._own_error])

    @property
    def _shown(self) -> "pandas.DataFrame":
        """With more digits of the log-likelihood, whose small differences are what matters."""
        return self.table.assign(loglik=self.table.loglik.map("{:.7g}".format))

    @property
    def _title(self) -> str:
        return f"{self.component} against {self.reference} (Hellinger not squared)"

    @property
    def _own_error(self) -> str:
        error = f"{self.reference_error:.2g} in the mean, {self.reference_std_error:.2g} in the std"
        return (
            f"the reference's own error: {'unknown' if np.isnan(self.reference_error) else error} "
            f"({self.reference_error_source})"
        )


def compare(
    model: Model,
    t: ArrayLike,
    y: ArrayLike,
    methods: Methods,
    *,
    reference: Method = "auto",
    truth: ArrayLike | None = None,
    component: int | str = 0,
    burn_in: int = 0,
    instants: int = 200,
    t0: float | None = None,
    rng: Seed = None,
) -> Comparison:
    """Score methods against a reference posterior on the same record or records.

    Parameters
    ----------
    model, t, y, t0, rng
        As for `estimate`.
    methods : list, dict or "all"
        As for `sweep`.
    reference : str or Filter
        Its own error is estimated too: the grid's on another mesh, a random one's by another seed.
    truth : array, optional
        The true states, in the shape of `Estimate.mean`; or (T,) for the chosen component.
    component : int or str
        The component that the table describes.
    burn_in : int
        Samples at the start that are not scored.
    instants : int
        At how many evenly spread samples the marginal densities are compared.

    Examples
    --------
    >>> import numpy as np
    >>> import sdefilter as sf
    >>> well = sf.SDE(lambda x, t: 3.5 * x - 3 * x**3, diffusion=1.0)
    >>> model = sf.Model(well, sf.Sensor(snr_db=-10))
    >>> run = sf.simulate(model, np.arange(1000) * 0.01, rng=0)
    >>> result = sf.compare(model, run.t, run.y, ["cumulant", "ekf"], instants=10)
    >>> result.reference, result.table.mean_error.idxmin()
    ('grid', 'cumulant')
    """
    import pandas

    from sdefilter.studies.by_method import MethodTable

    problem, t = Problem(model), checks.times(t)
    y, batched = checks.measurements(y, len(t), problem.measured)
    records = _Records(model, t, y, t0, whole_seed(rng))
    names, period = problem.sde.names, period_of(problem.sde)
    i = checks.component_index("component", component, names)
    burn_in = checks.integer("burn_in", burn_in, least=0, most=len(t) - 1)
    count = min(checks.integer("instants", instants), len(t))
    picked = np.unique(np.linspace(len(t) - 1, burn_in, count).round().astype(int))
    x = None if truth is None else _true_values(truth, y.shape[:2], problem.dim, i)[:, burn_in:]
    filters, best = filters_by_label(methods, problem), resolve(reference, problem)

    timed = {label: records.timed(method, best) for label, method in filters.items()}
    done = {describe(filters[label]): own for label, (own, _) in timed.items()}
    checked = with_error_estimate(best, problem)
    # If the reference is among the methods, its warnings have been given.
    exact = done.get(describe(checked)) or records.filtered(checked, quiet=describe(best) in done)
    reseeded = records._replace(seed=records.seed + 1)
    error = own_error(best, problem, exact, lambda: reseeded.filtered(best), i, burn_in)
    errors = np.array([difference(own.mean, exact.mean, period) for own, _ in timed.values()])
    with collect_cautions():  # the first runs have given them
        hellinger, kl = records.density_distances(best, list(filters.values()), picked)

    rows = {}
    for k, (label, (own, seconds)) in enumerate(timed.items()):
        kept = own.failed_at < 0
        row = {
            "mean_error": np.sqrt(_average(errors[k, kept, burn_in:, i] ** 2)),
            "hellinger": _average(hellinger[k, kept, :, i]),
            "kl": _average(kl[k, kept, :, i]),
        }
        if x is not None:
            miss = np.abs(difference(own.mean[:, burn_in:, i], x, period))[kept]
            covered = miss <= Z95 * own.std[kept, burn_in:, i]
            row["nmse"] = _average(miss**2) / _variance(problem, i, x)
            row["coverage"] = _average(np.where(np.isnan(miss), np.nan, covered))
        row |= {"loglik": _average(np.asarray(own.loglik)), "failed": np.sum(~kept)}
        rows[label] = row | {"lost": np.sum(own.lost), "seconds": seconds}
    series = MethodTable(
        {
            "mean_error": (("method", "run", "t", "component"), errors),
            "hellinger": (("method", "run", "instant", "component"), hellinger),
            "kl": (("method", "run", "instant", "component"), kl),
        },
        coords={"method": list(filters), "t": t, "instant": t[picked], "component": list(names)},
    )
    table = pandas.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    return Comparison(table, series if batched else series.isel(run=0), best.name, names[i], *error)


class _Records(NamedTuple):
    """What every filter of a comparison is given. `y` is (runs, T, m)."""

    model: Model
    t: Array
    y: Array
    t0: float | None
    seed: int

    def filtered(self, method: Filter, quiet: bool = True) -> Estimate:
        """The estimate, on all cores."""
        with collect_cautions() if quiet else nullcontext():
            return estimate(self.model, self.t, self.y, method, t0=self.t0, rng=self.seed)

    def timed(self, method: Filter, reference: Filter) -> tuple[Estimate, float]:
        """The estimate, and its seconds per sample on one thread, without compilation.

        Lost runs are warned of only for the `reference`, since they then void the comparison.
        """
        kind = Stream if describe(method) == describe(reference) else CountingStream
        model, t, y, t0, seed = self
        warm_up = np.searchsorted(t, t[0], side="right") + 1
        self._replace(t=t[:warm_up], y=y[:1, :warm_up]).filtered(method)
        began = time.perf_counter()
        result = kind(model, method, t0=t0, rng=seed, threads=1).update(t, y)
        return result, (time.perf_counter() - began) / (len(y) * len(t))

    def density_distances(
        self, reference: Filter, methods: list[Filter], picked: Integers
    ) -> tuple[Array, Array]:
        """Hellinger and KL distances at the `picked` samples, each (methods, runs, instants, d).

        The filters go side by side, so that only one instant's densities are in memory.
        """
        model, t, y, t0, seed = self
        sde = model.sde
        period, origin = period_of(sde), sde.domain.lower if sde.domain else 0.0
        hellinger, kl = np.empty((2, len(methods), len(y), len(picked), sde.dim))
        step = t[t > t[0]][0] - t[0] if t[-1] > t[0] else None

        def stream(method: Filter, run: int) -> Stream:
            rng = checks.run_generators(seed, range(run, run + 1))
            return Stream(model, method, t0=t0, rng=rng, first_step=step)

        for run, samples in enumerate(y):
            streams = [stream(method, run) for method in (reference, *methods)]
            for instant, (first, last) in enumerate(zip([0, *picked + 1], picked, strict=False)):
                piece = slice(first, last + 1)
                exact, *others = (_last_density(own, t[piece], samples[piece]) for own in streams)
                for m, i in np.ndindex(len(methods), sde.dim):
                    pair = Marginal(exact, i, period), Marginal(others[m], i, period)
                    place = m, run, instant, i
                    hellinger[place], kl[place] = distances(*pair, origin)
        return hellinger, kl


def _last_density(stream: Stream, t: Array, y: Array) -> Estimate:
    """Take in (T,) times and (T, m) samples; the estimate of the last, with its density."""
    if len(t) > 1:
        stream.update(t[:-1], y[:-1])
    return stream.update(t[-1:], y[-1:], keep_density=True)


def _true_values(truth: ArrayLike, shape: tuple[int, ...], dim: int, component: int) -> Array:
    """One component of `truth`, in the `shape` (runs, T)."""
    x = checks.as_floats("truth", truth)
    allowed = [(*shape, dim), *([(shape[1], dim), (shape[1],)] if shape[0] == 1 else [])]
    if x.shape not in allowed:
        raise ValueError(f"truth must have shape {' or '.join(map(str, allowed))}; got {x.shape}")
    return (x if x.ndim == 1 else x[..., component]).reshape(shape)


def _average(values: Array) -> float:
    """The mean of those that are not NaN."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else np.nan


def _variance(problem: Problem, component: int, x: Array) -> float:
    """The variance in the long run, or for a model that has none the variance of the truth."""
    try:
        variance = problem.long_run.cov[component, component]
    except ValueError:
        variance = 0.0
    return float(variance or np.nanvar(x) or np.nan)
