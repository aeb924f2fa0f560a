"""WAV files, through SciPy."""

import struct
import warnings
from pathlib import Path

import pandas as pd

from sdefilter.errors import warn
from sdefilter.files.formats.table import Contents, Request, Table, damage_named
from sdefilter.files.sampling import Sampling

_FIRST_CHUNK, _CHUNK_HEADER = 12, 8  # in bytes


def read_wav(file: Path, request: Request) -> Contents:
    """A column for each channel, as stored: integers are not scaled, and 8 bits centre on 128."""
    from scipy.io import wavfile

    with damage_named("WAV"), warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", wavfile.WavFileWarning)
        rate, samples = wavfile.read(file)
        width = _bytes_of_a_sample(file)
    if not rate or not len(samples):
        raise ValueError("it holds no sample" if rate else "its sample rate is 0")
    if any("EOF" in str(warning.message) for warning in heard):
        warn(f"{file.name} is shorter than its header says, so it may have been cut off")
    if samples.itemsize > width:  # SciPy moves 24 bits to the top of 32
        samples = samples >> 8 * (samples.itemsize - width)
    rows = pd.RangeIndex(1, len(samples) + 1, name="row")
    frame = pd.DataFrame(samples.astype(float), rows, copy=False).rename(columns=str)
    kind = f"WAV, {8 * width}-bit {'floats' if samples.dtype.kind == 'f' else 'integers'}"
    sampling = Sampling(f"the sample rate of {rate} Hz", rate=rate)
    return Contents(kind, [Table(frame, sampling=sampling)], has_codes=False)


def _bytes_of_a_sample(file: Path) -> int:
    """From the format chunk, since SciPy does not tell."""
    with file.open("rb") as source:
        order = ">" if source.read(_FIRST_CHUNK).startswith(b"RIFX") else "<"
        while True:
            name, size = struct.unpack(f"{order}4sI", source.read(_CHUNK_HEADER))
            if name == b"fmt ":
                _, channels, _, _, frame_bytes = struct.unpack(f"{order}HHIIH", source.read(14))
                return frame_bytes // channels
            source.seek(size + size % 2, 1)
