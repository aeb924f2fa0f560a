"""The posterior of a Gompertz population model's three parameters, by emcee on sf.likelihood."""

import argparse
from pathlib import Path

import emcee
import matplotlib.pyplot as plt
import numpy as np

import sdefilter as sf
from sdefilter.plots import COLOURS

SOURCE = """The record is the simulated one of King, Nguyen and Ionides 2016 (Journal of Statistical
Software 69(12)), from the repository kingaa/pomp, saved as CSV with the header t,Y."""
LOWER, UPPER, WALKERS = 0.01, 1.0, 16

parser = argparse.ArgumentParser(description=__doc__, epilog=SOURCE)
parser.add_argument("path", type=Path, help="the CSV file")
parser.add_argument("--quick", action="store_true", help="a short chain")
parser.add_argument("--out", type=Path, default=Path("output"), help="folder for the figure")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

# Y is lognormal, so log Y has a linear model, whose likelihood is Y's but for a constant.
record = sf.read_series(args.path)
growth = sf.StochasticMap.from_equations({"x": "exp(-r)*x"}, "sigma", {"r": 0.1, "sigma": 0.1})
sensor = sf.Sensor(law="norm(x, tau)", params={"tau": 0.1})
model = sf.Model(growth, sensor, sf.Gaussian(0, 0))
loglik = sf.likelihood(model, record.t, np.log(record.y), ["r", "sigma", "tau"], t0=0)


def log_posterior(values):
    """Under uniform priors."""
    return loglik(values) if ((values > LOWER) & (values < UPPER)).all() else -np.inf


rng, steps = np.random.default_rng(0), 60 if args.quick else 4000
start = loglik.start * rng.uniform(0.7, 1.3, (WALKERS, 3))
sampler = emcee.EnsembleSampler(WALKERS, 3, log_posterior, moves=emcee.moves.DEMove())
sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), steps)
chain = sampler.get_chain(discard=steps // 10)  # (steps, walkers, parameters)
independent = chain[..., 0].size / emcee.autocorr.integrated_time(chain, tol=0)

figure, axes = plt.subplots(1, 3, figsize=(9, 2.8), layout="constrained")
for ax, name, draws, count in zip(axes, loglik.names, chain.T, independent, strict=True):
    print(f"{name}: mean {draws.mean():.4f}, Monte Carlo error {draws.std() / count**0.5:.4f}")
    ax.hist(draws.ravel(), bins=40, density=True, color=COLOURS[0])
    ax.axvline(draws.mean(), color=COLOURS[1], label="mean")
    ax.set_xlabel(name)
axes[0].set_ylabel("posterior density")
axes[0].legend(frameon=False)
figure.savefig(args.out / "gompertz_posterior.png", dpi=150)
