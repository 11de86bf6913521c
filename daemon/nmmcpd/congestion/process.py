"""The controller's process. It reads the messages of `protocol` on stdin, and replies on stdout."""

import os
import pickle
import signal
import sys
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from threading import Thread

from nmmcpd.congestion.protocol import Message
lazy from nmmcpd.congestion.session import ControllerSession  # Slow, so after Ctrl-C is ignored.


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The daemon handles Ctrl-C, and kills this.
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    output = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # Nothing that a library prints can mix in.
    session = ControllerSession()
    Thread(target=session.load_search, daemon=True).start()
    messages: SimpleQueue[Message] = SimpleQueue()
    Thread(target=_read_messages, args=(messages,), daemon=True).start()
    while True:
        if (reply := session.handle_message(messages.get())) is not None:
            pickle.dump(reply, output)
            output.flush()


def _read_messages(messages: SimpleQueue[Message]) -> None:
    """End the process when the daemon does, even during a round."""
    try:
        stdin = os.fdopen(0, "rb", closefd=False)
        while True:
            messages.put(pickle.load(stdin))
    finally:
        os._exit(1)


if __name__ == "__main__":
    main()
