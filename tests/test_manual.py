"""The manual's examples run and print the documented output, and its links resolve."""

import os
import re
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
DOCS_PAGES = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [*sorted(ROOT.glob("*.md")), *DOCS_PAGES]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def matches_output(expected, output):
    """In `expected`, `...` matches any number of lines, or part of one line."""
    pattern = ""
    for line in expected.splitlines():
        parts = map(re.escape, line.split("..."))
        pattern += r"(.*\n)*" if line == "..." else ".*".join(parts) + r"\n"
    return re.fullmatch(pattern, output) is not None


class Terminal:
    """A shell with its own working directory and daemon socket."""

    def __init__(self, directory, cleanup):
        self._directory = directory
        self._cleanup = cleanup
        self._environment = os.environ | {
            "NMMCP_ADDRESS": f"unix:{directory}/nmmcp.sock",
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        }
        self.status = 0
        self.job = None

    def start(self, *command):
        return self._cleanup.enter_context(self._run_process(command))

    @contextmanager
    def _run_process(self, command):
        with subprocess.Popen(
            command,
            cwd=self._directory,
            env=self._environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as process:
            try:
                yield process
            finally:
                process.terminate()

    def run(self, *command):
        process = self.start(*command)
        output = process.communicate(timeout=120)[0]
        self.status = process.returncode
        return output

    def enter_line(self, line):
        """Run `line` and return its output, or only the first line of a background job's."""
        assert self.status == 0 or line == "echo $?", f"the command before `{line}` failed"
        if line.endswith(" &"):
            self.job = self.start("sh", "-c", f"exec {line[:-2]}")
            return self.job.stdout.readline()
        line = line.replace("$?", str(self.status))
        return self.run("sh", "-c", line.replace("$!", str(self.job.pid)) if self.job else line)


@pytest.fixture
def terminal():
    # tmp_path is too long for a Unix socket's path.
    with tempfile.TemporaryDirectory() as directory, ExitStack() as cleanup:
        Path(directory, "examples").symlink_to(ROOT / "examples")
        yield Terminal(directory, cleanup)


def list_commands(block):
    return block.replace("\\\n", "").splitlines()


def replay(block, terminal):
    for entry in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
        line, _, expected = entry.partition("\n")
        output = terminal.enter_line(line)
        assert matches_output(expected, output), f"$ {line}\n{output}"


def test_maintenance_page_output_matches(terminal):
    start, *blocks = BLOCK.findall((ROOT / "docs/how-to/maintenance.md").read_text())
    replay(start[1], terminal)
    assert "serving" in terminal.job.stdout.readline()
    for _, block in blocks:
        replay(block, terminal)


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_page_output_matches(page, terminal):
    blocks = BLOCK.findall((ROOT / page).read_text())
    assert {"console", "python", "text"} <= {language for language, _ in blocks}
    for language, block in blocks:
        if language == "console":
            replay(block, terminal)
        elif language == "python":
            output = terminal.run(sys.executable, "-c", block)
        elif language == "text":
            assert matches_output(block, output), output
        else:
            # These would install packages and run this suite again, so use --dry-run.
            for line in list_commands(block):
                assert line.startswith("make ")
                output = terminal.enter_line(line.replace("make", f"make --dry-run -C '{ROOT}'", 1))
        assert terminal.status == 0, output
    assert terminal.job is None or terminal.job.wait(30) == 0


def test_demo_script_answers_and_stops(terminal):
    demo = terminal.start("sh", "examples/demo.sh")
    output = ""
    while "nmmcp --help" not in output:
        line = demo.stdout.readline()
        assert line, output
        output += line
    assert "Lisbon to Helsinki: found" in output
    demo.terminate()
    assert demo.wait(30) == 0
    terminal.enter_line("nmmcp status")
    assert terminal.status == 4


@pytest.mark.parametrize("page", ["files", "paths", "change-network", "policies", "library"])
def test_the_examples_of_a_how_to_page_succeed(page, terminal):
    blocks = BLOCK.findall((ROOT / f"docs/how-to/{page}.md").read_text())
    lines = [
        line for language, block in blocks if language == "sh" for line in list_commands(block)
    ]
    program = "".join(block for language, block in blocks if language == "python")
    assert lines or program
    assert "serving" in terminal.enter_line("nmmcpd --topology examples/backbone.json &")
    for line in lines:
        if line.startswith("nmmcp watch"):
            assert "found" in terminal.enter_line(f"{line} &")
        else:
            output = terminal.enter_line(line)
            assert terminal.status == 0, f"$ {line}\n{output}"
    output = terminal.run(sys.executable, "-c", program)
    assert terminal.status == 0, output


def test_matches_output_handles_wildcards():
    assert matches_output("a\n...\nd ... f\n", "a\nb\nc\nd e f\n")
    assert not matches_output("a\n", "a\nb\n")
    assert not matches_output("a ... c\n", "a b\nb c\n")
    assert not matches_output("", "a\n")


def read_prose(page):
    return BLOCK.sub("", page.read_text())


def list_anchors(page):
    headings = re.findall(r"^#+ (.*)", read_prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def iter_links(page):
    """Yield the file and the anchor of each relative link."""
    for target in re.findall(r"\]\(([^)\s]+)\)", read_prose(page)):
        if "://" not in target:
            file, _, anchor = target.partition("#")
            yield (page.parent / file if file else page).resolve(), anchor


def test_every_relative_link_resolves():
    broken = [
        f"{page.relative_to(ROOT)}: {file.name}#{anchor}"
        for page in PAGES
        for file, anchor in iter_links(page)
        if not file.exists() or (anchor and anchor not in list_anchors(file))
    ]
    assert not broken


def test_the_readme_lists_every_page():
    assert {page.resolve() for page in DOCS_PAGES} <= {
        file for file, _ in iter_links(ROOT / "README.md")
    }


def test_the_source_names_only_pages_that_exist():
    missing = [
        f"{source.relative_to(ROOT)}: {name}"
        for directory in ("nmmcp", "daemon", "bench", "lab")
        for source in (ROOT / directory).rglob("*.py")
        for name in re.findall(r"docs/[\w/-]+\.md", source.read_text())
        if not (ROOT / name).exists()
    ]
    assert not missing
