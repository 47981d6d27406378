import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from corefs_fuse.errors import CorefsError, NewerFormat
from corefs_fuse.setting_kinds import listen_address
from corefs_fuse.settings import KEYS, Settings
from corefs_fuse.volume import config
from tools.rig.site import corefs

BY_HAND = """\
format = "1"
compression =\u00a0"on"
spool.limit = "1.5 GiB"

[repair]
grace = 20m  # ünquoted
bandwidth = 10MB/s
threshold = 3
"""


@pytest.fixture
def path(tmp_path):
    config.create(tmp_path / "corefs.toml", Settings())
    return tmp_path / "corefs.toml"


def test_every_setting_has_a_key_and_a_comment(path):
    assert config.load(path) == Settings()
    assert all(f"# {key.meaning}\n" in path.read_text() for key in KEYS.values())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_written_by_hand(path, encoding, newline):
    path.write_bytes(BY_HAND.replace("\n", newline).encode(encoding))
    expected = Settings(
        compression=True,
        spool_limit_bytes=3 * 2**29,
        repair_grace_s=1200,
        repair_bandwidth=10**7,
        repair_threshold=3,
    )
    assert config.load(path) == expected
    config.change(path, {"repair.grace": "1h", "spool.limit": "2G", "gc.delay": "0"})
    expected.repair_grace_s, expected.spool_limit_bytes, expected.gc_delay_s = 3600, 2**31, 0
    assert config.load(path) == expected
    assert "# ünquoted" in path.read_text()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'# a\n[repair]\ngrase = "1m"\n', "line 3: 'repair.grase' .* Did you mean repair.grace?"),
        (b'\ngrace = "1m"', "line 2: 'grace' is not a setting. Did you mean repair.grace?"),
        (b"[gc]\ncompression = true", "line 2: .* Did you mean compression?"),
        (b"zzz = 1", "The settings are compression, "),
        (b'[repair]\n\ngrace = "soon"', "line 3: repair.grace: 'soon' is not a duration"),
        (b"repair.grace = -5", "line 1: repair.grace: '-5' is not a duration"),
        (b"repair.threshold = true", "not a count of blocks"),
        (b"spool.limit = 128", "at least 1 MiB"),
        (b"spool.limit = 1,5 GiB", "is not a size"),
        (b"repair.bandwidth = 10", "too slow"),
        (b"alerts.command = ['a', 'b']", "takes one value"),
        (b"metrics.listen = 70000", "is not a port"),
        (b"gc.delay = 1\ngc.delay = 2\n", "line 2: .* Write each setting once"),
        ("\ngc.delay = \u201c1m\u201d\n".encode(), "line 2: .* straight quotes"),
        (b"\n# caf\xe9\n", "line 2: this is not UTF-8"),
        (b'format = "one"', "is not a format"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"#\n" * 30_000 + b"nosuch = 1\n#\n", "line 30001: 'nosuch' is not a setting"),
        (b"#\n" * 40_000, "larger than its limit of 64"),
        (b"".join(b"a%d=b\n" % each for each in range(5000)), "more entries than there are"),
        (b"\na = b" + b" " * 50_000 + b"!", "line 2: a line may have 8192 characters"),
        (b"a" + b".a" * 4000 + b" = 1", "line 1: .* 500 dots"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_a_mistake_gets_its_line_and_a_remedy(path, content, message):
    path.write_bytes(content)
    with pytest.raises(CorefsError, match=message):
        config.load(path)


def test_a_newer_format_is_refused_and_left_alone(path):
    path.write_text("format = 2\nnovelty = 1\n")
    with pytest.raises(NewerFormat):
        config.load(path)
    with pytest.raises(NewerFormat):
        config.change(path, {"compression": "on"})
    assert path.read_text() == "format = 2\nnovelty = 1\n"


def test_a_change_touches_only_its_line_and_may_mend_it(path):
    before = path.read_text()
    path.write_text(before.replace('grace = "15m"', 'grace = "soon"'))
    config.change(path, {"repair.grace": "120 minutes"})
    assert path.read_text() == before.replace('grace = "15m"', 'grace = "2h"')


def test_a_relative_ssh_config_is_in_the_volume_directory(path):
    path.write_text('ssh.config = "hosts"')
    assert config.load(path).ssh_config == str(path.parent / "hosts")


def test_metrics_stay_on_loopback_unless_told():
    addresses = [listen_address(text) for text in ("9477", ":9477", "0.0.0.0:1", "[::1]:2")]
    assert addresses == [("127.0.0.1", 9477), ("127.0.0.1", 9477), ("0.0.0.0", 1), ("::1", 2)]


_LINES = [
    *("[repair]", "[gc]", "[[gc]]", "[repair.grace]", "repair = 1", "repair = {grace = 1}"),
    *("grace = 1m", "gc.delay = 2", '"gc.delay" = 3', "compression = no", "# c", '"""', "gc = {}"),
    *("repair.max_delay = 1d", "format = 1"),
]


@settings(derandomize=True, deadline=None, max_examples=400)
@given(
    st.lists(st.sampled_from(_LINES) | st.text(max_size=8), max_size=4),
    st.text(st.characters(codec="utf-8", exclude_characters="\0")),
)
def test_any_file_is_refused_or_takes_any_change(tmp_path_factory, lines, command):
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_text("\n".join(lines))
    try:
        expected = config.load(path)
    except CorefsError:
        return
    changes = {"alerts.command": command, "repair.grace": "7", "gc.delay": "8", "compression": "on"}
    config.change(path, changes)
    expected.alert_command, expected.compression = command.strip(), True
    expected.repair_grace_s, expected.gc_delay_s = 7, 8
    assert config.load(path) == expected


def test_the_command_changes_all_or_nothing(path):
    volume, before = path.parent, path.read_text()
    for mistake, code, message in (
        ("scrub.intervall=1d", 1, "Did you mean scrub.interval?"),
        ("scrub.interval=often", 1, "Nothing was changed"),
        ("ssh.config=/no/such", 1, "there is no file"),
        ("GiB", 2, "is not KEY=VALUE"),
    ):
        assert message in corefs("config", volume, "repair.grace=1h", mistake, expect=code).stderr
        assert path.read_text() == before
    corefs("config", volume, "repair.grace=1h", "scrub.interval=never")
    shown = corefs("config", volume).stdout.splitlines()
    assert len(shown) == len(KEYS)
    assert {"repair.grace = 1h", "scrub.interval = never", "repair.threshold = auto"} <= set(shown)
