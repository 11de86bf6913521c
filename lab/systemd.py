"""Installs nmmcpd on a fresh Debian with the manual's commands, and tests the systemd units."""

import json
import re
import shlex
import shutil
import signal
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from lab import configuration
from lab.container import Container, check_requirements
from lab.hosts import TIMEOUT_SECONDS, LabError, run

ROOT = Path(__file__).parent.parent
CONFIG_FILE, AUDIT_LOG = "/etc/nmmcp/nmmcpd.toml", "/var/lib/nmmcp/audit.log"
_TEST_PACKAGES = ["curl", "frr", "openssl"]


def read_code_blocks(page: str, heading: str, language: str = "sh") -> list[str]:
    """Return the `language` code blocks under `heading` in the how-to `page`."""
    text = (ROOT / "docs/how-to" / page).read_text().partition(f"# {heading}\n")[2]
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```$", text.partition("\n##")[0])


class RootShell:
    """A root shell in the checkout, with the variables that the manual exports."""

    def __init__(self, container: Container) -> None:
        exports = re.findall(r"(?m)^export .*", read_code_blocks("production.md", "Install")[1])
        self._container = container
        self._prelude = "\n".join(["cd /root/nmmcp", *exports, ""])

    def run_script(self, script: str, timeout: float = TIMEOUT_SECONDS) -> str:
        return self._container.run_script(self._prelude + script, timeout).strip()

    def wait_for(self, script: str) -> None:
        self._container.wait_for(self._prelude + script)

    def expect_output(self, script: str, expected: str) -> None:
        if (output := self.run_script(script)) != expected:
            raise LabError(f"`{script}` printed {output!r}, not {expected!r}")

    def expect_failure(self, command: str, expected_text: str) -> None:
        output = self.run_script(f"if {command} 2>&1; then exit 1; fi")
        if expected_text not in output:
            raise LabError(f"`{command}` failed with {output!r}, not with {expected_text!r}")

    def append(self, file: str, text: str) -> None:
        self.run_script(f"mkdir -p {Path(file).parent}; printf %s {shlex.quote(text)} >>{file}")

    def get_status(self) -> Any:
        return json.loads(self.run_script("nmmcp status --json"))


def install_daemon(container: Container) -> None:
    wheels = "export PIP_NO_INDEX=1 PIP_FIND_LINKS=/mnt/wheels"
    steps = read_code_blocks("production.md", "Install")[1]
    container.run_script(f"cp -r /mnt/nmmcp /root; cd /root/nmmcp; {wheels}\n{steps}", timeout=1800)
    container.run_script("! command -v c++ && ! command -v cc")
    if RootShell(container).get_status()["kernel"] != "compiled":
        raise LabError("the daemon does not use the compiled kernel")
    print("The manual's commands installed the daemon, without a compiler.")


def check_socket_activation(shell: RootShell) -> None:
    shell.run_script("nmmcp reserve kept Lisbon Riga --bandwidth 1G; systemctl stop nmmcpd.service")
    shell.run_script("useradd -G nmmcp operator2; useradd outsider")
    shell.expect_failure("runuser -u outsider -- nmmcp status", "ermission")
    shell.expect_output("systemctl show --value -p ActiveState nmmcpd", "inactive")
    shell.run_script("runuser -u operator2 -- nmmcp release kept")
    shell.wait_for("journalctl -u nmmcpd | grep 'audit who=operator2 .*call=release'")
    print("A call from the group nmmcp starts the stopped daemon, with its state. Others' do not.")


def check_sandbox(shell: RootShell) -> None:
    pid = "$(systemctl show --value -p MainPID nmmcpd)"
    read_status = f"grep -E '^(CapBnd|NoNewPrivs|Seccomp):' /proc/{pid}/status | cut -f2 | xargs"
    shell.expect_output(read_status, "0000000000000000 1 2")
    shell.expect_failure(f"nsenter -m -t {pid} touch /etc/nmmcp/written", "Read-only")
    print("It has no capabilities, its system calls are filtered, and /etc is read-only to it.")


def check_tls_and_https(shell: RootShell) -> None:
    shell.append("/etc/hosts", "127.0.0.1 pce.example.net\n")
    create_certificates, query_tls = read_code_blocks("production.md", "Set up TLS")
    shell.run_script(create_certificates)
    shell.append(CONFIG_FILE, read_code_blocks("production.md", "Set up TLS", "toml")[0])
    make_tokens, query_https = read_code_blocks("http.md", "Serve it to the network")
    shell.run_script(make_tokens)
    shell.append(CONFIG_FILE, read_code_blocks("http.md", "Serve it to the network", "toml")[0])
    shell.run_script("systemctl restart nmmcpd")
    shell.run_script(read_code_blocks("production.md", "Configure")[0] + query_tls)
    shell.run_script(f"({query_https}) | grep '\"nodes\":22'")
    print("It answers over TLS and HTTPS.")


def check_reload_and_plan(shell: RootShell) -> None:
    pid = shell.run_script("systemctl show --value -p MainPID nmmcpd")
    shell.run_script("install -m 644 examples/demands.json /etc/nmmcp/")
    shell.append(CONFIG_FILE, 'demands = "demands.json"\nplan_tim_limit = 30\n')
    shell.append(CONFIG_FILE, 'plan_method = "sr"\n')
    shell.expect_failure("systemctl reload nmmcpd", "failed")
    shell.run_script(f"sed -i s/_tim_/_time_/ {CONFIG_FILE}; systemctl reload nmmcpd")
    # The first plan compiles the search, which takes longer than the usual timeout.
    wait_for_plan = "until nmmcp plan --json | grep -q max_utilisation; do sleep 1; done"
    shell.run_script(f"{wait_for_plan}; find /var/cache/nmmcp -name '*.nbc' | grep -q .", 600)
    shell.expect_output("systemctl show --value -p MainPID nmmcpd", pid)
    print("A reload refuses a bad file and applies a good one. The planner compiles and plans.")


def check_watchdog(shell: RootShell) -> None:
    version = shell.get_status()["version"]
    shell.expect_output("systemctl show --value -p NRestarts nmmcpd", "0")
    shell.run_script("systemctl kill --kill-whom=main --signal=STOP nmmcpd")
    # This call waits in the socket, for the daemon that replaces the frozen one.
    program = "import nmmcp; print(nmmcp.Client(timeout=150).status()['version'])"
    shell.expect_output(f'cd /; python -c "{program}"', str(version))
    shell.run_script("journalctl -u nmmcpd | grep 'Watchdog timeout'")
    print("The watchdog replaces a frozen daemon, and a call sent meanwhile is answered.")


def check_frr_feed(shell: RootShell) -> None:
    shell.run_script("ip netns add r4; ip link add to-r4 type veth peer to-r1 netns r4")
    subnet = configuration.SUBNETS[0]
    for router, netns_prefix, pathspace_flag in ((1, "", ""), (4, "ip netns exec r4", "-N r4")):
        address, interface = subnet.get_address(router), subnet.get_interface(router)
        shell.append(f"/tmp/r{router}.conf", configuration.format_ospf_config(router))
        shell.run_script(f"""
            {netns_prefix} ip address add {address}/24 dev {interface}
            {netns_prefix} ip address add {configuration.get_router_id(router)}/32 dev lo
            for device in lo {interface}; do {netns_prefix} ip link set $device up; done
            systemctl stop frr; install -d -o frr -g frr /run/frr /run/frr/r4
            for daemon in zebra ospfd; do
                {netns_prefix} /usr/lib/frr/$daemon -d {pathspace_flag} >/dev/null 2>&1
            done
            vtysh {pathspace_flag} -f /tmp/r{router}.conf || true""")
    shell.append(CONFIG_FILE, 'frr = "vtysh"\nfeed_every = 1\n')
    shell.append(CONFIG_FILE, f'audit_log = "{AUDIT_LOG}"\n')
    shell.run_script(read_code_blocks("production.md", "Let it use vtysh")[0])
    shell.wait_for("nmmcp accept-report")
    shell.wait_for(f"nmmcp route {configuration.get_router_id(1)} {configuration.get_router_id(4)}")
    shell.wait_for(f"grep 'audit who=' {AUDIT_LOG}")
    shell.expect_output("journalctl -t unix_chkpwd --quiet", "")
    print("It learns two routers through vtysh.")


def check_clean_stop(shell: RootShell) -> None:
    shell.run_script("systemctl stop nmmcpd.service; ! journalctl -u nmmcpd | grep Traceback")
    shell.expect_output("systemctl show --value -p Result nmmcpd", "success")
    print("It stops cleanly.")


def boot_container(directory: Path, cleanup: ExitStack) -> Container:
    for name in run("git", "ls-files", cwd=ROOT).splitlines():
        (directory / "nmmcp" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, directory / "nmmcp" / name)
    shutil.copytree(ROOT / "dist", directory / "nmmcp/dist")
    # The container has no network, so the host downloads Python and the libraries for it.
    command = shlex.split(read_code_blocks("production.md", "Install")[0])
    prefix = command[command.index("--prefix") + 1]
    command[command.index(prefix)] = str(directory / "python")
    run(*command, "--relocate-prefix", prefix, timeout=900)
    download = sys.executable, "-m", "pip", "download", "--only-binary=:all:"
    run(*download, "-d", directory / "wheels", *(ROOT / "dist").glob("*.whl"), timeout=900)
    return Container(_TEST_PACKAGES, {directory: "/mnt", directory / "python": prefix}, cleanup)


def check_micromamba() -> str | None:
    return None if shutil.which("micromamba") else "the lab needs micromamba, to install Python"


def main() -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if reason := check_requirements() or check_micromamba():
            raise LabError(reason)
        with TemporaryDirectory(prefix="nmmcp-systemd-") as directory, ExitStack() as cleanup:
            container = boot_container(Path(directory), cleanup)
            try:
                install_daemon(container)
                for step in (
                    check_socket_activation,
                    check_sandbox,
                    check_tls_and_https,
                    check_reload_and_plan,
                    check_watchdog,
                    check_frr_feed,
                ):
                    step(RootShell(container))
                check_clean_stop(RootShell(container))
            except LabError:
                print(container.run_script("journalctl -u nmmcpd -n 50"), file=sys.stderr)
                raise
    except LabError as error:
        print(f"lab: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
