"""The sources of a feed: a file, a command, or FRR's vtysh."""

import os
import select
import shlex
import signal
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from tempfile import NamedTemporaryFile, TemporaryFile
from time import monotonic, sleep
from typing import IO, Protocol

from nmmcp.engine.budget import Budget
from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.source import MAX_BYTES, FileContent, format_file_name, read_content
from nmmcp.formats.topology.frr import COMMANDS, reset_timers

_POLL_INTERVAL_SECONDS = 0.05
_STDERR_TAIL_BYTES = 4096


class Source(Protocol):
    name: str

    def read(self, budget: Budget) -> FileContent:
        """Return the content. Stop when `budget` is cancelled."""


class File:
    def __init__(self, path: str, encoding: str | None = None) -> None:
        self._path = path
        self._encoding = encoding
        self.name = format_file_name(path)

    def read(self, budget: Budget) -> FileContent:
        if os.path.exists(self._path) and not os.path.isfile(self._path):
            # Reading a pipe could block indefinitely.
            raise NmmcpError("this is not a regular file")
        return read_content(self._path, self._encoding)


class Command:
    flag = "--feed-command"
    stdin_text = ""
    environment: Mapping[str, str] = {}

    def __init__(self, command_line: str, timeout: float, encoding: str | None = None) -> None:
        try:
            self._arguments = shlex.split(command_line)
        except ValueError as error:
            raise NmmcpError(f"{self.flag}: {str(error).lower()}") from None
        if not self._arguments:
            raise NmmcpError(f"{self.flag} is empty")
        self._timeout = timeout
        self._encoding = encoding
        # `name` is visible to clients, so omit the arguments, which may hold a password.
        self.name = format_file_name(self._arguments[0])

    def read(self, budget: Budget) -> FileContent:
        try:
            with NamedTemporaryFile(prefix="nmmcp-feed-") as output:
                self._run(output, budget)
                if output.tell() == 0:
                    raise NmmcpError("the command printed nothing")
                output.flush()
                return read_content(output.name, self._encoding)
        except OSError as error:
            raise NmmcpError(f"cannot run the command: {error.strerror}") from None

    def _run(self, output: IO[bytes], budget: Budget) -> None:
        with TemporaryFile() as stdin:
            stdin.write(self.stdin_text.encode())
            stdin.seek(0)
            self._run_process(stdin, output, budget)

    def _run_process(self, stdin: IO[bytes], output: IO[bytes], budget: Budget) -> None:
        with subprocess.Popen(
            self._arguments,
            env={**os.environ, **self.environment},
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
        ) as process:
            try:
                stderr_tail = self._collect_output(process, output, budget)
            except BaseException:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                raise
        if process.returncode:
            last_line = stderr_tail.decode(errors="replace").strip().rpartition("\n")[2]
            detail = f": {format_value(last_line)}" if last_line else ""
            raise NmmcpError(f"the command ended with status {process.returncode}{detail}")

    def _collect_output(
        self, process: subprocess.Popen[bytes], output: IO[bytes], budget: Budget
    ) -> bytes:
        """Copy stdout to `output` until `process` exits, and return the tail of stderr."""
        assert process.stdout and process.stderr
        deadline = monotonic() + self._timeout
        stderr_tail = b""
        pipes = {process.stdout.fileno(), process.stderr.fileno()}
        poller = select.poll()
        for pipe in pipes:
            poller.register(pipe, select.POLLIN)
        while True:
            if monotonic() > deadline or budget.get_remaining_seconds() <= 0:
                raise NmmcpError(f"the command did not finish in {self._timeout:g} s")
            # Do not wait for EOF on stderr: a child, such as ssh's master, may keep it open.
            has_ended = process.poll() is not None and process.stdout.fileno() not in pipes
            ready = poller.poll(_POLL_INTERVAL_SECONDS * 1000 if pipes and not has_ended else 0)
            for pipe, _ in ready:
                chunk = os.read(pipe, 2**16)
                if not chunk:
                    pipes.remove(pipe)
                    poller.unregister(pipe)
                elif pipe == process.stderr.fileno():
                    stderr_tail = (stderr_tail + chunk)[-_STDERR_TAIL_BYTES:]
                elif output.write(chunk) and output.tell() > MAX_BYTES:
                    raise NmmcpError(f"the command printed more than {MAX_BYTES >> 20} MiB")
            if has_ended:
                return stderr_tail
            if not pipes:
                sleep(0.005)


class Vtysh(Command):
    """Passes FRR's show commands on stdin.

    That needs no quoting through ssh, and vtysh continues after a command for a protocol that is
    not running.
    """

    flag = "--frr"
    stdin_text = "".join(f"{command}\n" for command in COMMANDS)
    environment: Mapping[str, str] = {"VTYSH_HISTFILE": os.devnull, "VTYSH_PAGER": "cat"}

    def read(self, budget: Budget) -> FileContent:
        """Timers are reset, so that the feed does not decode an unchanged database again."""
        content = super().read(budget)
        return reset_timers(content) if isinstance(content, str) else content
