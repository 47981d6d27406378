"""Spin tries every order of events in a small model of the log's protocol."""

import subprocess
from pathlib import Path

import pytest

from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.store.members import Member, Membership

MODEL = Path(__file__).with_name("protocol.pml")


def forks(directory, hosts, quorum, witnesses, ballots, records, *flags):
    """Whether two histories can both be committed."""

    def run(*command):
        done = subprocess.run(command, cwd=directory, capture_output=True, text=True, check=True)
        return done.stdout

    values = {"M": hosts, "QUORUM": quorum, "WITNESSES": witnesses}
    values |= {"BALLOTS": ballots, "RECORDS": records}
    run("spin", "-a", *(f"-D{name}={value}" for name, value in values.items()), *flags, MODEL)
    run("gcc", "-O1", "-w", "-DSAFETY", "-DNOREDUCE", "-o", "pan", "pan.c")
    report = run("./pan", "-E", "-w24")
    if "assertion violated" in report.partition("Full statespace search")[0]:
        return True
    assert "errors: 0" in report and "too small" not in report and "not completed" not in report
    return False


def rule_of_the_product(hosts):
    """Its quorum and witnesses for a replacement."""
    members = tuple(Member(number, number, "", f"/h{number}") for number in range(hosts + 1))
    code = CodeSpec("rs", 3, 2)
    old, new = Membership(code, members[:-1]), Membership(code, members[:-2] + members[-1:])
    [witnesses] = old.changed_to(new).witnesses
    assert witnesses.ids == tuple(range(hosts - 1))
    return old.quorum, witnesses.needed


@pytest.mark.slow
def test_a_change_that_only_the_new_members_hold_forks_the_volume(tmp_path):
    quorum, _ = rule_of_the_product(5)
    assert forks(tmp_path, 5, quorum, 0, 1, 3)


def test_every_writer_must_wait_for_the_witnesses_and_not_only_the_first(tmp_path):
    assert forks(tmp_path, 3, 2, 2, 2, 3, "-DFORGETFUL")


@pytest.mark.slow
def test_with_witnesses_three_writers_in_turn_make_one_history(tmp_path):
    assert not forks(tmp_path, 3, 2, 2, 2, 4)


@pytest.mark.slow
def test_with_witnesses_a_rival_among_five_hosts_meets_the_change(tmp_path):
    assert not forks(tmp_path, 5, *rule_of_the_product(5), 1, 3)
