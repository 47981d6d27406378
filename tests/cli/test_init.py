"""`init` and `attach` against real sshd, with every kind of bad input."""

import json
import shutil
import socket
import subprocess

import pytest
import trio

from corefs_fuse.cli import contact
from corefs_fuse.demo.loopback import make_key
from corefs_fuse.errors import CorefsError
from corefs_fuse.settings import Settings
from tests.cli.support import COMMAND, at_terminal, refusal
from tools.rig import Rig
from tools.rig.site import corefs


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path / "rig", 3) as rig:
        yield rig


@pytest.fixture
def init(rig, tmp_path):
    """The words of an `init` on the rig."""
    return ["init", tmp_path / "volume", "--ssh-config", rig.ssh_config, *rig.addresses]


def nothing_is_left(rig, tmp_path):
    stored = [path for host in rig.hosts for path in host.directory.iterdir()]
    return not stored and not (tmp_path / "volume").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["a:x", "b:x"], "at least 3 hosts, not 2"),
        (["a:x", "b:x", "c:x", "-n", "4"], "n=4 needs 4 hosts"),
        (["a:x", "b:x", "c:x", "d:x", "--code", "ia", "-n", "4", "-k", "3"], "IA needs n >= 2k"),
        (["a:x", "b:x", "c:x", "-k", "0"], "k of at least 1"),
        (["a:x", "b:x", "http://c/x"], "is not a host address"),
        (["a:x", "b:x", "c\x1b:x"], r"'c\x1b:x' is not a host address"),
    ],
)
def test_impossible_requests(tmp_path, words, message):
    assert message in refusal("init", tmp_path / "volume", *words)
    assert not (tmp_path / "volume").exists()


def test_clay_is_mentioned_where_it_gives_a_third_more_room(tmp_path):
    def said(name, count, *options):
        hosts = [tmp_path / f"{name}-{number}" for number in range(count)]
        return corefs("init", tmp_path / name, *hosts, *options).stdout

    assert "Clay" not in said("five", 5)
    assert "Clay (6,4) would give 33% more room" in said("six", 6)
    chosen = said("chosen", 6, "--code", "clay")
    assert "format 2" in chosen and "would give" not in chosen


def test_a_host_given_twice(rig, init, tmp_path):
    assert "is given twice" in refusal(*init, rig.addresses[0] + "/")
    assert "same directory as another host" in refusal(*init, rig.hosts[0].sftp_address)
    assert nothing_is_left(rig, tmp_path)


def test_an_unreachable_host_then_a_second_try_then_a_second_volume(rig, init, tmp_path):
    rig.hosts[1].stop()
    line = refusal(*init)
    assert rig.addresses[1] in line
    assert "Connection refused" in line
    assert nothing_is_left(rig, tmp_path)

    rig.hosts[1].start()
    done = corefs(*init)
    assert "RS (3,2) on 3 hosts" in done.stdout
    assert "loss of any 1 host, and stores 1.5 bytes" in done.stdout
    assert "KEEP THE KEY" in done.stdout
    assert "writing stops whenever one host is away" in done.stderr

    assert "is a corefs volume already" in refusal(*init)
    assert "holds another corefs volume" in refusal("init", tmp_path / "other", *init[2:])
    assert not (tmp_path / "other").exists()
    corefs("status", tmp_path / "volume")


async def test_a_host_that_never_answers_is_given_up(monkeypatch):
    monkeypatch.setattr(contact, "UNREACHABLE_S", 1.0)
    with socket.create_server(("127.0.0.1", 0)) as silent, trio.fail_after(30):
        url = f"ssh://127.0.0.1:{silent.getsockname()[1]}/x"
        with pytest.raises(CorefsError, match="no answer within 1 s"):
            await contact.Contact(Settings(ssh_config="/dev/null")).require([url])


async def test_the_time_spent_on_a_question_does_not_count(rig, monkeypatch):
    rig.known_hosts.write_text("")
    monkeypatch.setattr(contact, "UNREACHABLE_S", 4.0)
    monkeypatch.setattr(contact, "at_terminal", lambda: True)
    monkeypatch.setattr(contact, "_ask", lambda _: subprocess.call(["sleep", "4.5"]) == 0)
    await contact.Contact(Settings(ssh_config=str(rig.ssh_config))).require(rig.addresses[:1])
    assert rig.known_hosts.read_text()


def test_unknown_host_keys_are_refused_unless_confirmed(rig, init, tmp_path):
    rig.known_hosts.write_text("")
    line = refusal(*init)
    assert "is unknown (SHA256:" in line
    assert "at a terminal" in line

    code, screen = at_terminal(*init, answers={"[yes/no]": "no\n"})
    assert (code, "was not confirmed" in screen) == (1, True)
    code, screen = at_terminal(*init, answers={"[yes/no]": "\x03"})
    assert (code, "Interrupted" in screen) == (130, True)
    assert rig.known_hosts.read_text() == ""
    assert nothing_is_left(rig, tmp_path)

    code, screen = at_terminal(*init, answers={"[yes/no]": "yes\n"})
    assert (code, screen.count("[yes/no]")) == (0, 3)

    # A new client has to meet every member, and not only the one that it is given.
    rig.known_hosts.write_text("")
    key = ["--key-file", tmp_path / "volume" / "key"]
    attach = ["attach", tmp_path / "second", rig.addresses[0], *key, *init[2:4]]
    code, screen = at_terminal(*attach, answers={"[yes/no]": "yes\n"})
    assert (code, screen.count("[yes/no]")) == (0, 3)
    corefs("status", tmp_path / "second")


def test_hosts_that_refuse_a_new_client_are_to_be_checked_and_not_replaced(rig, init, tmp_path):
    corefs(*init)
    rig.known_hosts.write_text(rig.known_hosts.read_text().splitlines()[0] + "\n")
    second, key = tmp_path / "second", tmp_path / "volume" / "key"
    done = corefs("attach", second, rig.addresses[0], "--key-file", key, *init[2:4])
    assert f"corefs host check {second}" in " ".join(done.stderr.split())
    report = json.loads(corefs("status", second, "--json", expect=None).stdout)
    commands = [each["command"] for each in report["advice"]]
    assert commands == [f"corefs host check {second} {name}" for name in ("host2", "host3")]
    assert at_terminal("host", "check", second, answers={"[yes/no]": "yes\n"})[0] == 0
    corefs("status", second)


def test_a_changed_host_key_is_refused_even_at_a_terminal(rig, init, tmp_path):
    make_key(rig.hosts[2].home / "host_key")
    code, screen = at_terminal(*init, answers={"[yes/no]": "yes\n"})
    assert code == 1
    assert "has changed" in screen
    assert nothing_is_left(rig, tmp_path)


def test_what_hosts_lack_is_said_by_init_add_and_check(rig, init, tmp_path):
    limited = rig.add_host(sftp_only=True, without=("fsync",))
    warnings = corefs(*init, limited.address).stderr
    assert "host4: It cannot compute" in warnings
    assert "host4: It cannot sync" in warnings
    assert "host1" not in warnings.replace("host1, host2, host3, host4 are on one disk", "")

    volume, spare = tmp_path / "volume", rig.add_host(no_python=True)
    assert "cannot compute" in corefs("host", "check", volume, spare.address).stdout
    assert not any(spare.directory.iterdir())
    assert "host5: It cannot compute" in corefs("host", "add", volume, spare.address).stderr

    rig.hosts[0].stop()
    lines = corefs("host", "check", volume, expect=1).stdout.splitlines()
    assert lines[0].endswith("FAILED")
    assert "Connection refused" in lines[1]
    assert sum(line.endswith(": ok") for line in lines) == 4
    assert sum("/s up" in line for line in lines) == 4


def test_a_missing_fuse_device(local):
    script = 'mount -t tmpfs none /dev && exec "$@"'
    for words in (["mount", local.volume, local.mountpoint], ["demo"]):
        command = [shutil.which("unshare"), "-rm", "sh", "-c", script, "sh", *COMMAND, *words]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 1
        [line] = done.stderr.splitlines()
        assert "/dev/fuse is missing" in line
