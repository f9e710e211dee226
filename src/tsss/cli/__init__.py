"""The command line: runs a command, and reports how it went."""

import sys
import warnings
from collections.abc import Sequence

from . import commands
from .arguments import parse


def _line(text: object) -> str:
    return " ".join(str(text).split())


def main(argv: Sequence[str] | None = None) -> int:
    args = parse(argv)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)
            outputs = (commands.smooth if args.command == "smooth" else commands.predict)(args)
    except KeyboardInterrupt:
        print("tsss: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        expected = isinstance(error, ValueError | OSError | ImportError)
        message = (
            f"{error.filename}: {error.strerror}"
            if isinstance(error, OSError) and error.filename
            else error
        )
        print(
            f"tsss: error: {'' if expected else type(error).__name__ + ': '}{_line(message)}",
            file=sys.stderr,
        )
        return 1
    for message in dict.fromkeys(_line(warning.message) for warning in caught):
        print(f"tsss: warning: {message}", file=sys.stderr)
    print("Wrote " + ", ".join(map(str, outputs)))
    return 0
