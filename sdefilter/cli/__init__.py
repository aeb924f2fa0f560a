"""The ``sdefilter`` command."""

import sys
import warnings
from collections.abc import Sequence

from sdefilter.cli import console, outputs
from sdefilter.cli.parser import build_parser
from sdefilter.errors import command_line_wording


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The exit code is 2 for bad input and 1 if the result is unsound."""
    with console.printed_afterwards(sys.stdout):
        options = build_parser().parse_args(arguments)
    report = sys.stderr if outputs.takes_stdout(options) else sys.stdout
    with warnings.catch_warnings(), command_line_wording():
        warnings.showwarning = lambda message, *_, **__: console.say(f"warning: {message}")
        try:
            with console.printed_afterwards(report):
                return options.command(options) or 0
        except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
            console.say(f"error: {error}")
            return 2
        except KeyboardInterrupt:
            return 130
