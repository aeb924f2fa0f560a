"""The examples in the docstrings of the main functions run, and print what they show."""

import doctest

import pytest

import attractors
import discrete
import sdefilter as sf

VERBS = [
    *(sf.simulate, sf.estimate, sf.smooth, sf.Stream, sf.sweep, sf.compare, sf.detect),
    *(sf.fit, sf.likelihood, sf.calibrate, sf.read_series),
    *(attractors.equivalent_chain, discrete.minimax),
]


@pytest.mark.parametrize("verb", VERBS, ids=lambda verb: verb.__name__)
def test_example(verb, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(verb.__doc__, {}, verb.__name__, None, 0)
    result = doctest.DocTestRunner(verbose=False).run(example)
    assert result.attempted and not result.failed
