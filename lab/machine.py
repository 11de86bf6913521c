"""A virtual machine with Debian's kernel, for a host whose own kernel cannot forward MPLS.

It sees the host's files read-only, keeps its changes in memory, and has no network device.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

from lab.cache import CACHE_DIRECTORY, get_cached_directory
from lab.hosts import LabError, check_programs, run

_FORWARDING_MODULES = ("veth", "bridge", "mpls_router", "mpls_iptunnel", "sch_netem")
_MODULES = ("virtio_pci", "9pnet_virtio", "9p", "overlay", *_FORWARDING_MODULES)
_NUMBA_TARGET = "NUMBA_CPU_NAME=generic"
_QEMU = "qemu-system-x86_64"
_TOOLS = {_QEMU: "qemu-system-x86", "busybox": "busybox-static", "depmod": "kmod", "cpio": "cpio"}

# The command's exit status is written to the second serial port.
_INIT_SCRIPT = """#!/busybox sh
set -e
/busybox mkdir -p /bin /host /changes /new
/busybox --install -s /bin
for module in /modules/*; do insmod $module; done
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount -t tmpfs changes /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work root /new
mount -t proc proc /new/proc
mount -t sysfs sysfs /new/sys
mount -t devtmpfs dev /new/dev
mount -t tmpfs run /new/run
cp /busybox /job /new/run
exec switch_root /new /run/busybox sh -c \\
    '/run/busybox setsid -c /bin/sh /run/job; echo $? >/dev/ttyS1; /run/busybox poweroff -f'
"""


def is_needed() -> bool:
    """Return whether this kernel lacks MPLS, even after modprobe."""
    if shutil.which("modprobe"):
        subprocess.run(["modprobe", "-qa", *_FORWARDING_MODULES], capture_output=True, check=False)
    return not Path("/proc/sys/net/mpls").exists()


def check_requirements() -> str | None:
    if platform.machine() != "x86_64":
        return "this kernel has no MPLS, and the lab's virtual machine needs an x86-64 host"
    return check_programs(_TOOLS | {"apt-get": "apt"})


def compile_on_host(search: Literal["mitigation", "planner"]) -> None:
    """Cache the machine code of `search`, for the processor that numba targets in the VM."""
    run("env", _NUMBA_TARGET, sys.executable, "-m", "lab.warm_up", search, timeout=900)


def run_command(command: Sequence[str], timeout: float | None) -> int:
    """Run `command` in the VM, in this directory and terminal, and return its exit status."""
    kernel = _get_kernel_directory()
    # The VM cannot write bytecode, so each of its processes would compile these sources again.
    run(sys.executable, "-m", "compileall", "-q", "nmmcp", "daemon", "lab")
    with TemporaryDirectory(prefix="nmmcp-machine-") as name:
        directory = Path(name)
        initramfs, status_file = _build_initramfs(directory, kernel, command), directory / "status"
        qemu = [
            # NumPy needs more instructions than the default processor has.
            *(_QEMU, "-accel", "tcg", "-cpu", "Nehalem", "-m", "2G", "-no-reboot"),
            *("-nodefaults", "-nic", "none", "-display", "none"),
            *("-serial", "stdio", "-serial", f"file:{status_file}"),
            *("-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,"
              "multidevs=remap"),
            *("-kernel", str(kernel / "vmlinuz"), "-initrd", str(initramfs)),
            # A busy host fails the kernel's test of its timer, and mitigations only slow emulation.
            *("-append", "console=ttyS0 loglevel=1 panic=-1 no_timer_check mitigations=off"),
        ]  # fmt: skip
        try:
            stdin = subprocess.DEVNULL if timeout else None
            subprocess.run(qemu, stdin=stdin, timeout=timeout, check=False)
        except subprocess.TimeoutExpired:
            raise LabError(f"the virtual machine was still running after {timeout:g} s") from None
        if not status_file.exists() or not status_file.read_text().strip().isdigit():
            raise LabError("the virtual machine stopped before the lab had ended")
        return int(status_file.read_text())


def _build_initramfs(directory: Path, kernel: Path, command: Sequence[str]) -> Path:
    root, archive = directory / "root", directory / "initramfs"
    shutil.copytree(kernel / "modules", root / "modules")
    shutil.copy(str(shutil.which("busybox")), root / "busybox")
    (root / "init").write_text(_INIT_SCRIPT)
    (root / "init").chmod(0o755)
    variables = [f"{key}={os.environ[key]}" for key in ("PATH", "PYTHONPATH") if key in os.environ]
    variables += ["LANG=C.UTF-8", _NUMBA_TARGET, f"XDG_CACHE_HOME={CACHE_DIRECTORY.parent}"]
    job = shlex.join(["/usr/bin/env", *variables, *command])
    (root / "job").write_text(f"cd {shlex.quote(os.getcwd())} && exec {job}\n")
    run("sh", "-c", f"find . | cpio --quiet -o -H newc -O {shlex.quote(str(archive))}", cwd=root)
    return archive


def _get_kernel_directory() -> Path:
    """Return a cached directory with `vmlinuz` and `modules`, which sort in load order."""
    name = f"kernel-{zlib.crc32(' '.join(_MODULES).encode()):08x}"
    return get_cached_directory(name, _fetch_kernel)


def _fetch_kernel(directory: Path) -> Path:
    fields = run("apt-cache", "depends", "linux-image-amd64").split()
    if "Depends:" not in fields:
        raise LabError("apt knows no linux-image-amd64: run apt-get update, on Debian")
    package = fields[fields.index("Depends:") + 1]
    print(f"Downloading {package}.", flush=True)
    run("apt-get", "download", package, cwd=directory, timeout=900)
    tree, kernel = directory / "tree", directory / "kernel"
    run("dpkg-deb", "-x", *directory.glob("*.deb"), tree, timeout=900)
    if not (tree / "lib").exists():
        (tree / "lib").symlink_to("usr/lib")
    version = package.removeprefix("linux-image-")
    run("depmod", "-b", tree, version)
    load_commands = run("modprobe", "-d", tree, "-S", version, "--show-depends", "-a", *_MODULES)
    files = (
        Path(line.split()[1]) for line in load_commands.splitlines() if line.startswith("insmod")
    )
    (kernel / "modules").mkdir(parents=True)
    for index, file in enumerate(dict.fromkeys(files)):
        shutil.copy(file, kernel / "modules" / f"{index:02}-{file.name}")
    shutil.copy(tree / "boot" / f"vmlinuz-{version}", kernel / "vmlinuz")
    return kernel
