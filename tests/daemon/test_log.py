"""The daemon's log on standard error."""

import logging
import os
import sys

from nmmcpd import runtime


def test_unread_log_drops_lines_and_reports_their_count(monkeypatch):
    read_descriptor, write_descriptor = os.pipe()
    with open(read_descriptor, "rb", buffering=0) as reader, open(write_descriptor, "w") as writer:
        monkeypatch.setattr(sys, "stderr", writer)
        monkeypatch.setattr(runtime, "_WRITE_TIMEOUT_MS", 1)
        handler = runtime.LogHandler()
        for _ in range(20_000):  # More than any pipe holds by default.
            handler.emit(logging.makeLogRecord({"msg": "x" * 100}))
        written_count = reader.read(1 << 22).count(b"\n")
        handler.emit(logging.makeLogRecord({"msg": "last"}))
        assert reader.read(1 << 22).decode().splitlines() == [
            f"nmmcpd: {20_000 - written_count} line(s) were lost while nothing read this log",
            "nmmcpd: last",
        ]
