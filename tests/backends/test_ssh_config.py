"""If `ssh myhost` works, so does `myhost:path`: settings, logins and host keys."""

import os
import subprocess
import sys
import threading
import time

import pytest
import trio

from backends.contract import HostDown, HostRefused
from backends.ssh.config import HostConfig
from backends.ssh.policy import require_supported
from backends.ssh.transport import NeedsSystemSsh
from corefs_fuse.demo.loopback import make_key
from tests.backends.support import eventually, works

TAKEOVER = "system's ssh"
PIPE = """import os, socket, sys, threading
sock = socket.create_connection((sys.argv[1], int(sys.argv[2])))
def up():
    while data := os.read(0, 65536):
        sock.sendall(data)
threading.Thread(target=up, daemon=True).start()
while data := sock.recv(65536):
    os.write(1, data)
os._exit(0)
"""


def keygen(*arguments):
    command = ["ssh-keygen", "-q", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


class Account:
    """A host, with a client's ssh_config, key and known_hosts that a test may change."""

    def __init__(self, rig, directory, transport):
        self.rig, self.directory, self.transport = rig, directory, transport
        self.key = directory / "key"
        self.authorized = directory / "authorized_keys"
        self.known_hosts = directory / "known hosts"
        self.authorized.write_text(make_key(self.key) + "\n")
        self.known_hosts.touch()

    def start(self, known=True, **sshd):
        self.server = self.rig.add_host(sshd={"AuthorizedKeysFile": self.authorized, **sshd})
        self.name = f"[127.0.0.1]:{self.server.port}"
        self.host_key = (self.server.home / "host_key.pub").read_text().strip()
        if known:
            with self.known_hosts.open("a") as file:
                file.write(f"{self.name} {self.host_key}\n")
        return self.server

    def write_config(self, lines="", identity=None):
        config = self.directory / "config"
        config.write_text(
            f"{lines}\nHost *\nHostName 127.0.0.1\nPort {self.server.port}\n"
            f'IdentityFile {identity or self.key}\nUserKnownHostsFile "{self.known_hosts}"\n'
            "GlobalKnownHostsFile /dev/null\nIdentityAgent none\n"
        )
        return config

    async def works(self, lines="", confirm_key=None, takeover=False, identity=None):
        config = self.write_config(lines, identity)
        notes = await works(f"box:{self.server.directory}", config, self.transport, confirm_key)
        assert (TAKEOVER in notes) == (takeover and self.transport == "paramiko")
        assert "cannot compute" not in notes

    async def refused(self, message, lines="", confirm_key=None, identity=None):
        with pytest.raises(HostRefused, match=message):
            await self.works(lines, confirm_key, identity=identity)

    def sign_user_key(self):
        """Make a certificate the only thing that the host accepts."""
        authority = make_key(self.directory / "ca")
        self.authorized.write_text(f'cert-authority,principals="me" {authority}\n')
        keygen("-s", self.directory / "ca", "-I", "id", "-n", "me", f"{self.key}.pub")


@pytest.fixture
def account(rig, tmp_path, transport):
    return Account(rig, tmp_path, transport)


@pytest.fixture
def agent(tmp_path_factory):
    path = tmp_path_factory.mktemp("a") / "s"
    askpass = path.with_name("askpass")
    askpass.write_text('#!/bin/sh\necho "$1" >>"$0.asked"\n')
    askpass.chmod(0o700)
    asking = {**os.environ, "SSH_ASKPASS": str(askpass), "SSH_ASKPASS_REQUIRE": "force"}
    command = ["ssh-agent", "-D", "-a", path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=asking) as process:
        process.stdout.readline()

        def add(*arguments):
            environment = {**os.environ, "SSH_AUTH_SOCK": str(path)}
            command = ["ssh-add", "-q", *arguments]
            subprocess.run(command, env=environment, check=True, capture_output=True)
            return f"IdentityAgent {path}"

        add.asked = path.with_name("askpass.asked")
        yield add
        process.terminate()


def never(question):
    raise AssertionError(f"asked: {question}")


async def test_aliases_include_and_match(account, tmp_path):
    right = account.start()
    account.start(known=False).stop()  # What the config names unless the lines below apply.
    account.server.directory = right.directory
    (tmp_path / "more").write_text(
        'Match originalhost box exec "false"\n  Port 1\n'
        f'Match originalhost box exec "true"\n  Port {right.port}\n'
    )
    await account.works(f"Include {tmp_path}/more")


async def test_user_and_port_in_the_address_win(account):
    server = account.start()
    config = account.write_config("User nobody-here\nPort 1")
    user = subprocess.check_output(["id", "-un"], text=True).strip()
    await works(f"ssh://{user}@box:{server.port}{server.directory}", config, account.transport)


async def test_settings_for_interactive_use_do_no_harm(account, tmp_path):
    account.start()
    await account.works(
        "RequestTTY force\nRemoteCommand tmux attach\nForwardAgent yes\nControlMaster auto\n"
        f"ControlPath {tmp_path}/%p\nControlPersist 1h\nPermitLocalCommand yes\n"
        f"LocalCommand touch {tmp_path}/ran\nLogLevel QUIET\nCompression yes\n"
        "KexAlgorithms -diffie-hellman-*\nServerAliveInterval 30\nSendEnv LANG"
    )
    assert not (tmp_path / "ran").exists()
    await eventually(lambda: not account.server.counter("open"))


async def test_a_broken_config_is_named(account):
    account.start()
    await account.refused("nosuchoption", "NoSuchOption yes")


@pytest.mark.parametrize("key_type", ["rsa", "ecdsa"])
async def test_other_kinds_of_key(account, tmp_path, key_type):
    for name in ("user", "host"):
        keygen(
            "-t",
            key_type,
            "-b",
            2048 if key_type == "rsa" else 256,
            "-N",
            "",
            "-f",
            tmp_path / name,
        )
    account.authorized.write_text((tmp_path / "user.pub").read_text())
    make_key(tmp_path / "unlisted")  # The server would rather show this one.
    account.start(known=False, HostKey=f"{tmp_path}/unlisted\nHostKey {tmp_path}/host")
    account.known_hosts.write_text(f"{account.name} {(tmp_path / 'host.pub').read_text()}")
    await account.works(f"IdentityFile {account.key}", identity=tmp_path / "user")


async def test_a_refused_login_is_tried_once(account, tmp_path):
    server = account.start()
    make_key(tmp_path / "wrong")
    await account.refused("ssh-copy-id", identity=tmp_path / "wrong")
    assert server.counter("connections") == 1


async def test_an_encrypted_key_needs_the_agent(account, agent):
    account.start(AuthenticationMethods="any")
    lines = agent(account.key)
    keygen("-p", "-a", 1, "-N", "secret", "-f", account.key)
    await account.refused("ssh-add", confirm_key=never)
    await account.works(lines + "\nIdentitiesOnly yes")


async def test_identities_only_keeps_the_agents_other_keys_out(account, agent, tmp_path):
    account.start()
    lines = agent(account.key)
    make_key(tmp_path / "wrong")
    await account.works(lines, identity=tmp_path / "wrong")
    await account.refused("login", lines + "\nIdentitiesOnly yes", identity=tmp_path / "wrong")


@pytest.mark.parametrize("key_type", ["ed25519", "rsa"])
async def test_only_the_key_that_the_server_wants_is_asked_to_sign(
    account, agent, tmp_path, key_type
):
    keygen("-t", key_type, "-b", 1024, "-N", "", "-C", "the-right-one", "-f", tmp_path / "right")
    account.authorized.write_text((tmp_path / "right.pub").read_text())
    account.start()
    agent("-c", account.key)
    await account.works(agent("-c", tmp_path / "right"), identity=tmp_path / "none")
    assert agent.asked.read_text().count("Allow use") == 1
    assert "the-right-one" in agent.asked.read_text()


async def test_a_login_that_takes_two_keys(account, tmp_path):
    with account.authorized.open("a") as file:
        file.write(make_key(tmp_path / "second"))
    account.start(AuthenticationMethods="publickey,publickey")
    await account.works(f"IdentityFile {tmp_path}/second")


async def test_settings_that_forbid_a_key_or_a_method(account, tmp_path):
    for name in ("user", "host"):
        keygen("-t", "rsa", "-b", 1024, "-N", "", "-f", tmp_path / name)
    account.start()
    await account.refused("login", "PubkeyAcceptedAlgorithms -ssh-ed25519")
    await account.refused("login", "PreferredAuthentications password")
    await account.refused("login", "PubkeyAuthentication no")
    account.authorized.write_text((tmp_path / "user.pub").read_text())
    await account.works(identity=tmp_path / "user")
    await account.refused("login", "RequiredRSASize 2048", identity=tmp_path / "user")

    account.start(known=False, HostKey=tmp_path / "host")
    account.known_hosts.write_text(f"{account.name} {(tmp_path / 'host.pub').read_text()}")
    await account.refused("RequiredRSASize", "RequiredRSASize 2048")


@pytest.mark.parametrize(
    "line",
    [
        "CheckHostIP yes",
        "RekeyLimit 1G 1h",
        "PubkeyAuthentication host-bound",
        "VerifyHostKeyDNS ask",
        "RevokedHostKeys /dev/null",
        "KexAlgorithms sntrup761x25519-sha512@openssh.com,curve25519-sha256@libssh.org",
    ],
)
async def test_ssh_takes_over_for_a_setting_that_only_it_honours(rig, tmp_path, line):
    account = Account(rig, tmp_path, "paramiko")
    server = account.start(LogLevel="DEBUG1")
    await account.works(line, takeover=True)
    chosen = "kex: algorithm: sntrup" in (server.home / "sshd.log").read_text()
    assert chosen == line.startswith("Kex")


def test_a_setting_from_a_later_ssh_is_left_to_ssh_unless_it_has_its_default():
    defaults = {"novelty": ["no"]}
    require_supported(HostConfig("box", [], defaults, defaults))
    with pytest.raises(NeedsSystemSsh, match="novelty"):
        require_supported(HostConfig("box", [], {"novelty": ["yes"]}, defaults))


async def test_user_certificates(account, agent, tmp_path):
    account.sign_user_key()
    account.start()
    await account.works()
    lines = agent(account.key)
    await account.works(lines, identity=tmp_path / "none")
    (tmp_path / "key-cert.pub").rename(tmp_path / "elsewhere")
    await account.refused("login")
    await account.works(f"CertificateFile {tmp_path}/elsewhere")


async def test_proxy_jump_asks_about_each_new_key(account):
    jump = account.start(known=False, DisableForwarding="no")
    account.start(known=False)
    lines = f"Host box\nProxyJump hop\nHost hop\nPort {jump.port}"
    await account.refused("unknown", lines)
    questions = []
    await account.works(lines, lambda question: not questions.append(question), takeover=True)
    assert len(questions) == 2
    connections = jump.counter("connections")
    await account.works(lines, never, takeover=True)
    assert jump.counter("connections") == connections + 1


async def test_proxy_command(account, tmp_path):
    account.start()
    (tmp_path / "pipe.py").write_text(PIPE)
    await account.works(f"ProxyCommand {sys.executable} -IS {tmp_path}/pipe.py %h %p")
    with pytest.raises(HostDown, match=r"no way through|closed"):
        await account.works("ProxyCommand sh -c 'echo no way through >&2'")


async def test_a_shared_connection_of_the_users_is_borrowed(account, tmp_path_factory):
    server = account.start()
    path = tmp_path_factory.mktemp("m") / "s"
    config = account.write_config(lines := f"ControlPath {path}")
    with subprocess.Popen(["ssh", "-F", config, "-MN", "box"], stdin=subprocess.DEVNULL) as master:
        try:
            await eventually(path.exists)
            account.authorized.write_text("")  # As if a second factor were needed.
            await account.works(lines, takeover=True)
            assert master.poll() is None
            assert server.counter("connections") == 1
        finally:
            master.terminate()


async def test_ssh_takes_over_for_a_cipher_that_paramiko_lacks(account):
    account.start(Ciphers="chacha20-poly1305@openssh.com")
    await account.works(takeover=True)
    await account.refused("ssh_config", "Ciphers aes128-ctr")


async def test_hashed_names_wildcards_and_lines_that_paramiko_chokes_on(account, tmp_path):
    account.start()
    keygen("-H", "-f", account.known_hosts)
    hashed = account.known_hosts.read_text()
    assert hashed.startswith("|1|")
    other = make_key(tmp_path / "other")
    clutter = f"# note\n@cert-authority * {other}\n@revoked * {other}\nbroken\n|1|! a b\n"
    for line in (hashed, f"elsewhere,[127.0.0.?]:* {account.host_key}\n"):
        account.known_hosts.write_text(clutter + line)
        await account.works()
    for line in (
        f"[*,!{account.name} {account.host_key}\n",
        f"#{account.name} {account.host_key}\n",
    ):
        account.known_hosts.write_text(line)
        await account.refused("unknown")


async def test_host_certificates(account, tmp_path):
    authority = make_key(tmp_path / "ca")
    make_key(tmp_path / "host")
    keygen("-s", tmp_path / "ca", "-h", "-I", "id", "-n", "127.0.0.1", tmp_path / "host.pub")
    account.start(
        known=False, HostKey=tmp_path / "host", HostCertificate=tmp_path / "host-cert.pub"
    )
    account.known_hosts.write_text(f"@cert-authority {account.name} {authority}\n")
    await account.works(takeover=True)
    account.known_hosts.write_text(f"@cert-authority {account.name} {account.host_key}\n")
    await account.refused("unknown")


async def test_an_unknown_key_is_stored_only_once_confirmed(account):
    server = account.start(known=False)
    account.known_hosts.write_text(old := "# keep me\n")
    fingerprint = keygen("-lf", server.home / "host_key.pub").split()[1]
    await account.refused("unknown", "StrictHostKeyChecking no")
    await account.refused("unknown", "StrictHostKeyChecking yes", never)
    await account.refused("not confirmed", confirm_key=lambda _: False)
    assert account.known_hosts.read_text() == old
    assert "Accepted" not in (server.home / "sshd.log").read_text()
    await account.works(confirm_key=lambda question: fingerprint in question)
    assert account.known_hosts.read_text() == f"{old}{account.name} {account.host_key}\n"
    await account.works(confirm_key=never)


async def test_questions_come_one_at_a_time_and_off_the_main_thread(rig, tmp_path):
    asking, overlaps = [], []

    def confirm(question):
        asking.append(question)
        time.sleep(0.2)
        overlaps.append(len(asking) > 1 or threading.current_thread() is threading.main_thread())
        return bool(asking.pop())

    config = tmp_path / "config"
    config.write_text(f"UserKnownHostsFile {tmp_path}/new\nInclude {rig.ssh_config}\n")
    async with trio.open_nursery() as nursery:
        for _ in range(3):
            nursery.start_soon(works, rig.add_host().sftp_address, config, "paramiko", confirm)
    assert overlaps == [False] * 3


async def test_a_changed_or_revoked_key_is_always_refused(account, tmp_path):
    server = account.start(known=False)
    keygen("-t", "ecdsa", "-N", "", "-f", tmp_path / "ecdsa")
    for message, text in (
        ("changed", f"{account.name} {make_key(tmp_path / 'old')}\n"),
        ("changed", f"{account.name} {(tmp_path / 'ecdsa.pub').read_text()}"),
        ("revoked", f"{account.name} {account.host_key}\n@revoked * {account.host_key}\n"),
    ):
        account.known_hosts.write_text(text)
        await account.refused(message, "StrictHostKeyChecking no", never)
        assert account.known_hosts.read_text() == text
    assert "Accepted" not in (server.home / "sshd.log").read_text()
