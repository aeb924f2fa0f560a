"""The ``sdefilter`` command."""

import sys
import warnings
from collections.abc import Sequence

from sdefilter.cli.parser import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The exit code is 2 for bad input and 1 if the computation failed."""
    options = build_parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            return options.command(options) or 0
        except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
            _say("error", error)
            return 2
        except KeyboardInterrupt:
            return 130


def _say(kind: str, message: object) -> None:
    print(f"sdefilter: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
