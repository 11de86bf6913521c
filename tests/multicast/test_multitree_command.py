import json
import re

import numpy as np
import pytest

from nmmcp.cli import main
from nmmcp.report.multicast_tables import build_correlation_rows


@pytest.fixture
def multicast(backbone, capsys):
    def run(*flags, demands=None):
        demands = demands or backbone.with_name("multicast.json")
        arguments = ["multicast", backbone, "--demands", demands, "--generations", 3, *flags]
        return main(list(map(str, arguments))), *capsys.readouterr()

    return run


def test_json_and_report(multicast, tmp_path):
    status, out, _ = multicast("--json", "--seed", 3, "--report", tmp_path / "page.html")
    plan, page = json.loads(out), (tmp_path / "page.html").read_text()
    assert status == 0
    assert page.count("<polyline") == len(plan["solutions"])
    drawn = set(re.findall(r"<title>([^ <]+): [\d.]+ [kMG]bit/s<", page))
    trees = plan["solutions"][plan["chosen"]]["trees"]
    assert drawn == {link for tree in trees for link in tree["links"]}

    expected = np.corrcoef(np.array([solution["objectives"] for solution in plan["solutions"]]).T)
    for index, row in enumerate(build_correlation_rows(plan)[1:]):
        cells = [float(cell) for cell in row[index + 1 :]]
        assert cells == pytest.approx(expected[index, index + 1 :], abs=0.0051)


def test_text_shows_only_the_requested_objectives(multicast):
    status, out, _ = multicast("--objectives", "1, bandwidth")
    assert status == 0
    assert "max-utilisation" in out and "football" in out and "total-hops" not in out


@pytest.mark.parametrize(
    ("row", "status", "message"),
    [
        ("Paris,Oslo;Paris,1G", 2, "'Paris' is the source"),
        ("Paris,Oslo;Oslo,1G", 2, "'Oslo' is repeated"),
        ("Paris,Oslo;Riga,50G", 1, "50 Gbit/s does not fit"),
    ],
)
def test_messages_and_exit_status(multicast, tmp_path, row, status, message):
    (demands := tmp_path / "flows.csv").write_text(f"src,dsts,bandwidth\n{row}\n")
    exit_status, _, err = multicast("--report", tmp_path / "page.html", demands=demands)
    assert exit_status == status and message in err


def test_the_report_escapes_names(multicast, tmp_path):
    (demands := tmp_path / "flows.csv").write_text("id,src,dsts,bandwidth\n<b>x,Paris,Oslo,1G\n")
    multicast("--report", tmp_path / "page.html", demands=demands)
    page = (tmp_path / "page.html").read_text()
    assert "&lt;b&gt;x" in page and "<b>" not in page
