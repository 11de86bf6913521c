"""Compares the fast path with the general path, which validates and answers in Python."""

import json
import re
from copy import copy
from types import SimpleNamespace

import msgpack

from nmmcp.engine.budget import Budget
from nmmcp.ted.calls import Handlers
from nmmcp.ted.database import Ted
from nmmcp.ted.state import State


class GeneralPath:
    def __init__(self, snapshot, has_ties=False):
        """With `has_ties`, ignore which drains a reason names: equal-cost paths may differ."""
        self._ignored_pattern = r"(a path would [a-z ]+, but )the [^\"]+" if has_ties else "^()"
        self.fast_path = snapshot.fast_path
        general_snapshot = copy(snapshot)
        general_snapshot.fast_path = SimpleNamespace(answer=lambda *arguments: None)
        self.handlers = Handlers(Ted(State(general_snapshot)))

    def answer(self, method, options):
        return self.handlers.bind(method, options)(Budget())

    def check(self, method, options):
        """Return the fast path's answer or None, after comparing it by dict and by bytes."""
        fast = self.fast_path.answer(method, options)
        call = msgpack.packb([0, 7, method, [options]])
        reply, consumed_size = self.fast_path.answer_calls(call)
        if fast is None:
            assert (reply, consumed_size) == (b"", 0)
        else:
            self._compare(method, options, fast)
            assert (reply, consumed_size) == (msgpack.packb([1, 7, None, fast]), len(call))
        return fast

    def check_stream(self, data):
        """Return how many calls in `data` the fast path answers, after comparing each."""
        replies, consumed_size = self.fast_path.answer_calls(data)
        calls = _unpack_all(data[:consumed_size])
        for (kind, number, method, [options]), reply in zip(
            calls, _unpack_all(replies), strict=True
        ):
            assert (kind, type(number), reply[:3]) == (0, int, [1, number, None])
            if options.get("budget_ms") is None:  # A short budget may expire on one side only.
                self._compare(method, options, reply[3])
        return len(calls)

    def _compare(self, method, options, fast):
        general = self.answer(method, options)
        assert self._serialize(fast) == self._serialize(general), (
            f"{method} {options}\n{fast}\n{general}"
        )

    def _serialize(self, answer):
        """Unlike dict equality, JSON text distinguishes 1, 1.0 and True."""
        return re.sub(self._ignored_pattern, r"\1", json.dumps(answer, sort_keys=True))


def _unpack_all(data):
    unpacker = msgpack.Unpacker()
    unpacker.feed(data)
    values = list(unpacker)
    assert unpacker.tell() == len(data)
    return values
