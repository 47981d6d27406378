"""The gate of corefs: whatever a client does to DIRECTORY through it can be undone for a while.

Give the client a key of its own, and this line in the host's ~/.ssh/authorized_keys:

  restrict,command="python3 corefs-gate DIRECTORY --keep 14d" ssh-ed25519 AAAA...

The client must have no other way into the account. After an attack, take its line out, and run:

  python3 corefs-gate DIRECTORY --rewind 2027-03-01T14:30
"""

import argparse
import contextlib
import errno
import os
import re
import sys
import threading

from backends.gate.history import STORE, HostHistory
from backends.gate.server import EXTENSIONS, Gatekeeper
from backends.gate.times import SECOND_US, format_time, now_us, parse_keep, parse_time

# What a client sends in order to run the helper, whose source follows on the input.
_HELPER_COMMAND = re.compile(r"python3 .*exec\(sys\.stdin\.buffer\.read\((\d{1,6})\)\)'")
_NO_ROOM = "Free some room and run this again, or add --no-undo, which drops all other times."


def _expire_until(ended: threading.Event, history: HostHistory, keep_us: int) -> None:
    slack_us = min(keep_us // 100, 3600 * SECOND_US)
    while True:
        with contextlib.suppress(OSError):  # There may be no history yet.
            history.expire(now_us() - keep_us, slack_us)
        history.keep_reserve()
        if ended.wait(min(max(slack_us / SECOND_US, 1), 60)):
            return


def _serve(history: HostHistory, keep_us: int) -> None:
    command = os.environ.get("SSH_ORIGINAL_COMMAND", "sftp")
    for_helper = _HELPER_COMMAND.fullmatch(command)
    if not for_helper and (sys.stdin.isatty() or not re.match(r"\S*sftp", command)):
        sys.exit("corefs-gate: this login serves SFTP, and runs no commands.")
    with contextlib.suppress(OSError):  # It must serve reads on a full or read-only disk.
        if any(history.names(b"")):  # or else the disk may not be mounted
            history.begin()
    ended = threading.Event()
    threading.Thread(target=_expire_until, args=(ended, history, keep_us)).start()
    try:
        with contextlib.suppress(ConnectionError), open(0, "rb") as requests, open(1, "wb") as out:
            gate = Gatekeeper(history, keep_us, requests, out)
            if for_helper:
                requests.read(int(for_helper.group(1)))
                gate.serve()
            elif gate.receive()[:1] == b"\x01":  # SFTP's INIT
                gate.serve(EXTENSIONS)
    finally:
        ended.set()


def _warn(text: str) -> None:
    print(f"corefs-gate: warning: {text}.", file=sys.stderr)


def _rewind(history: HostHistory, time_us: int, undoable: bool) -> None:
    if not os.path.isdir(history.path(STORE)):
        raise ValueError("it has no history; give the DIRECTORY that is in authorized_keys")
    if time_us > now_us():
        raise ValueError(f"that time is yet to come; it is {format_time(now_us())} here")
    owner = os.stat(history.path(STORE))
    if os.geteuid() == 0 != owner.st_uid:  # Or the gate could not use the files that this makes.
        os.setgid(owner.st_gid)
        os.setuid(owner.st_uid)
    with contextlib.suppress(OSError):  # The disk may be full.
        history.begin()
    with history.changing():
        history.require(time_us)
        if time_us < history.state().unbroken_us:
            _warn("it seems to have been changed without the gate since then, which is not undone")
        if undoable:
            print(f"To undo this, use: --rewind {format_time(now_us())}", flush=True)
        else:
            history.drop_all_but(time_us)
        history.rewind(time_us)
    history.expire(history.state().floor_us if undoable else now_us())
    history.keep_reserve()
    for name in sorted(history.closed):
        _warn(f"{os.fsdecode(name)!r} is left as it is, since this account cannot read it")
    print(f"{os.fsdecode(history.root)} is as it was at {format_time(time_us)}.")


def _require_apart(root: str) -> None:
    home = os.path.expanduser("~")
    for path in (home, os.path.join(home, ".ssh"), sys.argv[0], sys.executable):
        if os.path.commonpath([root, os.path.realpath(path)]) == root:
            raise ValueError(f"clients could change {path}; give a directory for corefs alone")


def main() -> None:
    parser = argparse.ArgumentParser(
        "corefs-gate", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("directory", metavar="DIRECTORY", help="the member's directory")
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("--keep", metavar="DURATION", help="serve a client, and keep this much past")
    task.add_argument("--rewind", metavar="TIME", help="put the directory back, by this clock")
    parser.add_argument("--no-undo", action="store_true", help="rewind, and drop the history")
    given = parser.parse_args()
    root = os.path.realpath(os.path.expanduser(given.directory))
    try:
        if given.rewind is None:
            _require_apart(root)
            _serve(HostHistory(os.fsencode(root)), parse_keep(given.keep))
        else:
            _rewind(HostHistory(os.fsencode(root)), parse_time(given.rewind), not given.no_undo)
    except ValueError as error:
        sys.exit(f"corefs-gate: {root}: {error}.")
    except OSError as error:
        remedy = _NO_ROOM if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
        where = repr(os.fsdecode(error.filename)) if error.filename else root
        sys.exit(f"corefs-gate: {where}: {error.strerror}. {remedy}".strip())
    except KeyboardInterrupt:
        sys.exit("corefs-gate: interrupted. Run it again to finish.")


if __name__ == "__main__":
    main()
