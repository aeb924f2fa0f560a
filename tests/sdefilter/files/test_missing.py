from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sdefilter as sf
from sdefilter.files.missing import likely_codes

SAMPLES = Path(__file__).with_name("samples")
NAN = np.nan


def read(tmp_path, text, **options):
    (tmp_path / "a.csv").write_text(text)
    return sf.read_series(tmp_path / "a.csv", **options)


def test_a_code_is_named_or_warned_of():
    file = SAMPLES / "sentinel.txt"
    for missing in (-99.99, "-99.99", [-1, "-99.990"], np.float32(-99.99)):
        assert_array_equal(sf.read_series(file, missing=missing).y[:, 0], [10.5, NAN, 11.5, 12])
    with pytest.warns(sf.FilterWarning, match=r"missing=-99\.99 "):
        assert sf.read_series(file).y[1, 0] == -99.99
    with pytest.warns(sf.FilterWarning, match=r"missing=\[-99, -99\.99\]"):
        sf.read_series(file, missing=-99)
    assert sf.read_series(file, missing=[]).y[1, 0] == -99.99


@pytest.mark.parametrize(
    ("text", "missing"),
    [
        ("t,v\n0,ERR\n1,2\n2,err\n3,4\n", "ERR"),
        ("0 ***\n1 2\n2 -9\n3 4\n", ["***", -9]),
        ("v\nno data\n2\nno data\n4\n", "no data"),
        ("v\n#ERR\n2\n#ERR\n# paused\n4\n", "#ERR"),
        ("t,M\n0,M\n1,2\n2,M\n3,4\n", "M"),
        ("t;v\n0;-99,9\n1;2,0\n2;-99,90\n3;4\n", "-99,9"),
        ("t,v\n0,9.9E+37\n1,2\n2,inf\n3,4\n", [9.9e37, np.inf]),
        ("t,v\n0,0\n1,2\n2,0.0\n3,4\n", 0),
    ],
)
def test_words_and_numbers_as_codes(tmp_path, text, missing):
    series = read(tmp_path, text, missing=missing)
    assert_array_equal(series.t, range(4))
    assert_array_equal(series.y[:, 0], [NAN, 2, NAN, 4])


def test_a_code_in_single_precision_and_an_unnamed_word(tmp_path):
    np.save(tmp_path / "a.npy", np.array([1, -99.99, 2], np.float32))
    assert_array_equal(sf.read_series(tmp_path / "a.npy", missing=-99.99).y[:, 0], [1, NAN, 2])
    with pytest.warns(sf.FilterWarning, match=r"missing=-99\.99 "):
        sf.read_series(tmp_path / "a.npy")
    with pytest.raises(ValueError, match="missing='OVLD'"):
        read(tmp_path, "t,v\n0,1\n1,OVLD\n2,3\n3,4\n")
    with pytest.raises(TypeError, match="missing must be"):
        read(tmp_path, "1\n", missing=True)


def honest_signals(rng, n):
    noise, wave = rng.normal(size=n), np.sin(0.3 * np.arange(n))
    yield from (rng.integers(0, top + 1, n) for top in (1, 99, 255, 999, 9999, 65535))
    yield rng.integers(-128, 128, n)
    yield from (np.round(spread * noise) for spread in (0.5, 1, 3, 30))
    yield from (np.clip(limit * noise, -limit, limit) for limit in (1, 9.99, 99.99, 999))
    yield np.clip(np.round(4e4 * wave + 50 * noise), -32768, 32767)
    yield np.clip(np.round(4e4 * np.sign(wave) + 5e3 * noise), -32768, 32767)
    yield np.minimum(900 + 80 * noise, 999.9)
    yield np.sign(wave)
    yield 999 * (wave > -0.5)
    yield rng.choice([-1, 1, 3, 5, 7], n)
    yield 1e22 * np.exp(noise)


@pytest.mark.parametrize("n", [100, 5000])
def test_honest_signals_raise_no_alarm(n):
    rng = np.random.default_rng(0)
    for _ in range(10):
        assert not any(likely_codes(np.array(y, float)) for y in honest_signals(rng, n))


@pytest.mark.parametrize(
    ("low", "high", "codes"),
    [
        (-30, 30, [-99.99]),
        (0, 5000, [-999]),
        (0, 300, [-1]),
        (0, 360, [999]),
        (10, 20, [-9999, -999, 9999]),
        (-1, 1, [9.91e37]),
        (-200, 200, [-32768]),
        (0, 15, [99]),
        (40, 150, [-999.25]),
    ],
)
def test_customary_codes_are_noticed(low, high, codes):
    y = np.random.default_rng(0).uniform(low, high, 1000).round()
    y[: 30 * len(codes)] = np.repeat(codes, 30)
    assert likely_codes(y) == codes
