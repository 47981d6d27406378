import contextlib
import os
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backends.address import Address, AddressError, parse_address


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("nas:/srv//x/", Address("ssh", "/srv/x", "nas")),
        ("me@nas:x/./y", Address("ssh", "x/y", "nas", "me")),
        ("me@corp.example@nas:~/x", Address("ssh", "x", "nas", "me@corp.example")),
        ("nas:", Address("ssh", ".", "nas")),
        ('nas:it\'s a "b":c@d%20', Address("ssh", 'it\'s a "b":c@d%20', "nas")),
        ("nas:../up", Address("ssh", "../up", "nas")),
        ("me@[2001:db8::1]:/x", Address("ssh", "/x", "2001:db8::1", "me")),
        ("[fe80::1%eth0]:x", Address("ssh", "x", "fe80::1%eth0")),
        ("ssh://me@nas:2222/a%20b c", Address("ssh", "/a b c", "nas", "me", 2222)),
        ("ssh://[::1]:22/~/x", Address("ssh", "x", "::1", None, 22)),
        ("sftp://nas/%7E/x", Address("sftp", "/~/x", "nas")),
        ("SFTP://nas/~", Address("sftp", ".", "nas")),
        ("//mnt/a:b/", Address("local", "/mnt/a:b")),
    ],
)
def test_forms(text, expected):
    assert parse_address(text) == expected
    assert parse_address(expected.url) == expected


def test_local_paths_become_absolute(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in ("disk one", "./disk one", "x/../disk one/"):
        address = parse_address(text)
        assert (address.url, address.short_name) == (f"{os.getcwd()}/disk one", "disk one")
        assert address.is_local


def test_two_spellings_give_one_url():
    assert parse_address("ssh://me@nas/srv/x/").url == parse_address("me@nas:/srv/x").url
    assert parse_address("ssh://me@nas:2/x").short_name == "nas"


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("", "empty"),
        ("-oProxyCommand=x:path", "host name"),
        ("ssh://-x/path", "host name"),
        ("-me@nas:path", "user name"),
        ("a;b:path", "host name"),
        ("$(x)@nas:path", "user name"),
        ("ssh://me:secret@nas/x", "password"),
        (":path", "host name"),
        ("me@nas", "host:path"),
        ("2001:db8::1:/x", "brackets"),
        ("[nas]:x", "IPv6"),
        ("ssh://nas", "no directory"),
        ("ssh://nas:0/x", "port"),
        ("ssh://nas:65536/x", "port"),
        ("ssh://nas/a%0Ab", "control"),
        ("nas:a\nb", "control"),
        ("nas:~other/x", "full path"),
        ("https://nas/x", "ssh://"),
        ("nas:" + "x" * 5000, "too long"),
    ],
    ids=lambda value: value[:24],
)
def test_refusals_name_the_cause(text, hint):
    with pytest.raises(AddressError, match=hint):
        parse_address(text)


PIECES = [
    *"/:@[]~%.- '\\aé1\0",
    "ssh://",
    "sftp://",
    "nas",
    "::1",
    "%2F",
    "%7E",
    "%ff",
    ":22",
    "..",
]


@pytest.mark.slow
@settings(derandomize=True, max_examples=600, deadline=None, database=None)
@given(
    st.sampled_from(["", "nas:", "a:", "ssh://nas/", "sftp://me@nas:2/"]),
    st.text() | st.lists(st.sampled_from(PIECES), max_size=10).map("".join),
)
def test_any_text_is_refused_or_round_trips(start, rest):
    address = None
    with contextlib.suppress(AddressError):
        address = parse_address(start + rest)
    if address:
        assert parse_address(address.url) == address
        assert address.short_name and not address.host.startswith("-")


def test_opening_the_modules_does_not_import_paramiko():
    code = "import sys, backends.address; assert 'trio' not in sys.modules\n"
    code += "import backends.connect; assert 'paramiko' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
