"""A million rows through `read_series` and through plain pandas."""

import tempfile
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.timing import agree, heading, in_a_new_process, peak_megabytes, row, timed
from sdefilter import read_series

ROWS = 10**6


def measure(path: str, options: dict[str, Any] | None) -> tuple[float, float, Any]:
    """Nanoseconds a row, megabytes gained and the last values; by pandas if it has `options`."""

    def read() -> Any:
        y = read_series(path).y if options is None else pd.read_csv(path, **options).iloc[:, 1:]
        return np.nan_to_num(y[-1000:])

    before = peak_megabytes()
    read()
    gained, time = peak_megabytes() - before, timed(read, ROWS)
    return time.nanoseconds, gained, time.answer


def main() -> None:
    t, rng = np.arange(ROWS) / 1000, np.random.default_rng(0)
    plain = pd.DataFrame({"t": t, "y": rng.normal(size=ROWS).round(6)})
    gappy = plain.assign(y=plain.y.mask(rng.uniform(size=ROWS) < 0.01))
    dated = plain.assign(t=pd.to_datetime(np.arange(ROWS), unit="s"))
    european = {"sep": ";", "decimal": ","}
    cases = {
        "Two columns": (plain, {}, {}),
        "Decimal commas, CR LF, gaps": (gappy, european | {"lineterminator": "\r\n"}, european),
        "Timestamps": (dated, {}, {"parse_dates": ["t"]}),
    }
    heading("File", "ns a row", "pandas", "Ratio", "MB gained", "pandas", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        for name, (frame, writing, reading) in cases.items():
            frame.to_csv(path := f"{folder}/record.csv", index=False, **writing)
            ours, theirs = (in_a_new_process(measure, path, how) for how in (None, reading))
            agree(ours[2], theirs[2], 1e-12)
            pairs = zip(ours[:2], theirs[:2], strict=True)
            row(name, *(c for a, b in pairs for c in (f"{a:.0f}", f"{b:.0f}", f"{a / b:.1f}×")))
