"""The `nmmcp` command.

Results go to stdout; each warning or error is one line on stderr. Text from files and peers is
escaped before it is printed. A route request to a daemon imports no file reader, numpy or msgspec.
"""

import gc
import signal
from collections.abc import Sequence

# Aliased, since importing the submodule rebinds the name `dispatch` in this package.
lazy from nmmcp.cli.dispatch import dispatch as dispatch_command

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Configure this process for one command, run it, and return its exit status."""
    # The default SIGINT action exits without a traceback, even during a search in the kernel.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.set_threshold(50_000)  # A short command then ends before the first collection.
    exit_status = dispatch_command(argv)
    gc.freeze()  # Collecting at exit would take a sixth of a short command's time.
    return exit_status
