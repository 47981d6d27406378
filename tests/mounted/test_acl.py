"""Access control lists, through the programs that people use for them."""

import pytest

from tests.mounted.shared import NOBODY, as_nobody, assert_clean, fresh, module_site, run
from tools.rig.released import REFUSAL, released

COPIERS = {
    "rsync": "rsync -aHAX $0/ $1",
    "cp": "cp -a $0/. $1",
    "tar": "tar --acls -C $0 -c . | tar --acls -C $1 -xp",
}


def mounted(site):
    client = site.init(addresses=[site.directory / f"host{number}" for number in range(3)])
    client.mount("-o", "allow_other")
    return client


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with module_site(tmp_path_factory) as site:
        client = mounted(site)
        yield client
        assert_clean(client)


def shell(script, *args, cwd=None):
    return run("sh", "-ec", script, *args, cwd=cwd)


def lists_in(directory):
    return shell("find . | sort | xargs getfacl --numeric", cwd=directory)


def make_tree(directory):
    shell("mkdir child; echo text > child/file; touch guest; chmod 600 guest", cwd=directory)


@pytest.mark.parametrize("copier", COPIERS)
def test_a_copy_keeps_its_lists(here, tmp_path, copier):
    make_tree(tmp_path)
    shell(f"setfacl -m u:{NOBODY}:rw guest; setfacl -m g:7:rx,d:u:8:rwx child", cwd=tmp_path)
    shell(COPIERS[copier], tmp_path, here)
    assert "user:65534:rw-\ngroup::---\nmask::rw-" in lists_in(here)
    assert lists_in(here) == lists_in(tmp_path)


def test_a_list_admits_its_guest_as_far_as_the_mask_allows(here):
    shell(f"umask 077; echo text > file; setfacl -m u:{NOBODY}:rw file", cwd=here)
    assert not as_nobody(here, "echo more >> file")
    shell("chmod g-w file", cwd=here)
    assert not as_nobody(here, "cat file")
    assert "Permission denied" in as_nobody(here, "echo more >> file")
    shell("setfacl -b file", cwd=here)
    assert "Permission denied" in as_nobody(here, "cat file")
    assert fresh(here / "file", "a") == "600"


def test_the_mask_gives_the_owning_group_nothing(here):
    shell("umask 077; touch file; chgrp 4242 file; setfacl -m u:7:rw file", cwd=here)
    assert fresh(here / "file", "a") == "660"
    assert "Permission denied" in as_nobody(here, "cat file", groups=[4242])


def test_a_default_list_overrules_the_umask_but_not_the_mode_asked_for(here, tmp_path):
    script = """
        mkdir shared plain; setfacl -m d:u:7:rwx,d:o:rx shared; umask 077
        for each in shared plain; do
            touch $each/file; mkfifo $each/fifo; mkdir -p $each/child/grandchild
            mv $(mktemp -p $each) $each/private
        done
    """
    for directory in (here, tmp_path):
        directory.chmod(0o755)
        shell(script, cwd=directory)
    modes = [fresh(here / name, "a") for name in ("shared/file", "shared/private", "plain/file")]
    assert modes == ["664", "600", "600"]
    assert lists_in(here) == lists_in(tmp_path)


@pytest.mark.parametrize(("groups", "mode"), [([], "775"), ([4242], "2775")])
def test_only_a_member_of_the_group_keeps_set_group_id_when_setting_a_list(here, groups, mode):
    shell(f"touch file; chown {NOBODY}:4242 file; chmod 2755 file", cwd=here)
    assert not as_nobody(here, "setfacl -m u:7:rw file", groups)
    assert fresh(here / "file", "a") == mode


@pytest.mark.parametrize("entry", [f"u:{NOBODY}:---", "d:o:---"])
def test_only_a_real_list_shuts_out_the_released_version(site, tmp_path_factory, entry):
    client, source = mounted(site), tmp_path_factory.mktemp("source")
    make_tree(source)
    for name, copier in COPIERS.items():
        (client.mountpoint / name).mkdir()
        shell(copier, source, client.mountpoint / name)
    client.unmount()
    assert_clean(released(client))

    client.mount()
    run("setfacl", "-m", entry, client.mountpoint / "cp")
    client.run("snapshot create", "kept")
    before = lists_in(client.mountpoint / "cp")
    client.unmount()
    assert REFUSAL in released(client).run("status", expect=None).stderr
    other = site.attach(site.directory / "host0")
    other.mount("-o", "ro")
    assert lists_in(other.mountpoint / "cp") == before != lists_in(source)
    assert lists_in(other.mountpoint / ".snapshots/kept/cp") == before
