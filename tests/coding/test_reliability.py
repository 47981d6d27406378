"""The reliability model, and the two programs that print it."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from corefs_fuse.cli.plan import plan
from corefs_fuse.coding.reliability import YEAR_SECONDS, Cluster, mttf_seconds
from corefs_fuse.coding.spec import CodeSpec
from tools import paper_analysis

MANUAL = Path(__file__).parents[2] / "docs" / "codes.md"


def test_the_papers_gain():
    cluster = Cluster([10**12] * 16, 1e9 / 8, 4 * YEAR_SECONDS)
    core, conventional = (cluster.mttf_seconds(CodeSpec(name, 16, 8)) for name in ("ia", "rs"))
    assert round(core / conventional, 1) == 26.3


def test_mttf_is_the_time_to_absorption_of_the_chain():
    hosts, lifetime, repairs = 7, 50.0, [3.0, 5.0, 6.0]
    rates = np.zeros((4, 5))
    for t in range(4):
        rates[t, t + 1] = (hosts - t) / lifetime
    rates[1:, 0] = 1 / np.array(repairs)
    times = np.linalg.solve(np.diag(rates.sum(axis=1)) - rates[:, :4], np.ones(4))
    assert mttf_seconds(hosts, lifetime, repairs) == pytest.approx(times[0])


def test_repair_with_more_hosts_than_strips():
    spec, cluster = CodeSpec("ia", 6, 3), Cluster([3000] * 9, 1, 1)
    assert cluster.repair_bytes(spec, 1) == pytest.approx(5000)
    # Five in eight of one lost host's stripes are on the other too.
    assert cluster.repair_bytes(spec, 2) == pytest.approx(625 * 8 + 2 * 375 * 5)


def run_plan(*arguments):
    result = CliRunner().invoke(plan, arguments, catch_exceptions=False, env={"COLUMNS": "80"})
    return result.exit_code, result.output


def test_plan_as_json():
    status, output = run_plan("--hosts=6", "--disk=3TB", "--link=100MB/s", "--json")
    codes = {(code["code"], code["n"], code["k"]): code for code in json.loads(output)["codes"]}
    assert status == 0
    assert [key for key, code in codes.items() if code["default"]] == [("ia", 6, 3)]
    ia, rs = codes["ia", 6, 3], codes["rs", 6, 4]
    assert (ia["usable_bytes"], ia["can_lose"], ia["write_quorum"]) == (9e12, 3, 4)
    assert [repair["downloaded_bytes"] for repair in ia["repairs"]] == [5e12, 8e12, 9e12]
    assert [repair["seconds"] for repair in rs["repairs"]] == [120_000, 120_000]
    assert ia["mttf_years"] > codes["rs", 6, 3]["mttf_years"] > rs["mttf_years"]


def test_an_mttf_beyond_floats_is_null():
    _, output = run_plan("--hosts=32", "--disk=1B", "--all", "--json")
    codes = json.loads(output, parse_constant=pytest.fail)["codes"]
    assert None in [code["mttf_years"] for code in codes]


@pytest.mark.parametrize("hosts", [3, 4, 5, 7, 21, 10_000])
def test_the_table_marks_the_default(hosts):
    status, output = run_plan(f"--hosts={hosts}")
    assert (status, output.count("default")) == (0, 1)


@pytest.mark.parametrize(
    "argument", ["--hosts=2", "--disk=0", "--disk=big", "--link=1bit/s", "--lifetime=0y"]
)
def test_plan_names_the_bad_option(argument):
    status, output = run_plan(argument)
    assert status == 2
    assert argument.split("=")[0] in output


@pytest.mark.slow
def test_the_manual_shows_what_the_programs_print(tmp_path):
    result = CliRunner().invoke(paper_analysis.main, ["--plots", tmp_path], catch_exceptions=False)
    manual = MANUAL.read_text()
    printed = result.output + run_plan("--hosts=6")[1]
    assert "| 26x | 26.3x |" in printed
    assert [line for line in printed.splitlines() if line.rstrip() not in manual] == []
    assert [f"img/{plot.name}" in manual for plot in tmp_path.iterdir()] == [True] * 3
