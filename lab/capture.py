"""Decodes the captured PCEP messages with tshark."""

import subprocess
from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree

from lab.hosts import LabError

OPEN, REQUEST, REPLY, ERROR, REPORT, UPDATE, INITIATE = 1, 3, 4, 6, 10, 11, 12


class Message:
    def __init__(self, element: ElementTree.Element) -> None:
        self.fields: defaultdict[str, list[str]] = defaultdict(list)
        for field in element.iter("field"):
            self.fields[field.get("name", "")].append(field.get("show", ""))
        self.message_type = int(self.fields["pcep.msg"][0])
        self.labels = [int(label) for label in self.fields["pcep.subobj.sr.sid.label"]]
        self.is_removal = bool({"1", "True"} & {*self.fields["pcep.obj.lsp.flags.remove"]})
        self.endpoints = self.fields["pcep.tlv.ipv4-lsp-id.tunnel-endpoint-addr"]


class Capture:
    def __init__(self, file: Path) -> None:
        self.file = file

    def read_messages(self, message_type: int) -> list[Message]:
        decoded = ElementTree.fromstring(self._run_tshark("pcep", "-T", "pdml"))
        messages = map(Message, decoded.iterfind("packet/proto[@name='pcep']"))
        return [message for message in messages if message.message_type == message_type]

    def has_updates_since(self, unix_time: float) -> bool:
        """Return whether the PCE has sent a PCUpd or a PCInitiate since `unix_time`."""
        is_update = f"pcep.msg == {UPDATE} || pcep.msg == {INITIATE}"
        return bool(self._run_tshark(f"({is_update}) && frame.time_epoch >= {unix_time:.6f}"))

    def find_malformed_packets(self) -> list[str]:
        """Return a summary line for each packet that is malformed or has a PCEP warning."""
        warning_filter = "pcep && _ws.expert.severity >= warning && !tcp.analysis.flags"
        return self._run_tshark(f"_ws.malformed || ({warning_filter})").splitlines()

    def _run_tshark(self, display_filter: str, *options: str) -> str:
        command = ["tshark", "-n", "-r", str(self.file), "-Y", display_filter, *options]
        result = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
        # The file is still being written, so its last packet may be incomplete.
        if result.returncode and "cut short" not in result.stderr:
            raise LabError(f"tshark: {result.stderr.strip()}")
        return result.stdout
