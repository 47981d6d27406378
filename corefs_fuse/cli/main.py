"""The `corefs` command, and how each way of failing ends."""

import atexit
import gc
import io
import logging
import os
import sys
import traceback
from typing import Any

import click

from backends.address import AddressError
from corefs_fuse.cli import (
    caching,
    cloning,
    configuring,
    creating,
    demo,
    export,
    hosts,
    keys,
    manual,
    mounting,
    recoding,
    snapshots,
    status,
    upkeep,
)
from corefs_fuse.cli.gate import gate
from corefs_fuse.cli.output import complain, remark
from corefs_fuse.cli.plan import plan
from corefs_fuse.cli.systemd import systemd
from corefs_fuse.coding.spec import CodeError
from corefs_fuse.daemon.logs import log_to_stderr
from corefs_fuse.errors import CorefsError

_INTERRUPTED = 130
_EXPECTED = (CorefsError, CodeError, AddressError, OSError)
_INTERRUPTIONS = (KeyboardInterrupt, click.Abort)


def _leaves(error: BaseException) -> list[BaseException]:
    if isinstance(error, BaseExceptionGroup):
        return [leaf for inner in error.exceptions for leaf in _leaves(inner)]
    return [error]


def _report(error: BaseException, failure: int) -> int:
    """Tell the user, and return the exit code."""
    leaves = _leaves(error)
    first = leaves[0]
    if any(isinstance(leaf, _INTERRUPTIONS) for leaf in leaves):
        complain("Interrupted.")
        return _INTERRUPTED
    if isinstance(first, BrokenPipeError):
        # The reader has gone, and Python would complain again as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    elif not all(isinstance(leaf, _EXPECTED) for leaf in leaves):
        traceback.print_exception(error)
        complain("This is a fault in corefs. Please report it, with the lines above.")
    elif isinstance(first, OSError) and first.filename:
        complain(f"{first.filename}: {first.strerror}.")
    else:
        complain(str(first))
    return failure


class _Corefs(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (click.exceptions.Exit, SystemExit):
            raise
        except click.ClickException as error:
            error.show(text := io.StringIO())
            for line in text.getvalue().splitlines():
                remark(line)
            ctx.exit(status.ERROR if ctx.invoked_subcommand == "status" else error.exit_code)
        except BaseException as error:
            ctx.exit(_report(error, status.ERROR if ctx.invoked_subcommand == "status" else 1))


@click.group(cls=_Corefs, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="corefs", message="corefs %(version)s")
def corefs() -> None:
    """One directory over several SSH accounts that survives losing some of them.

    \b
    Examples:
      corefs demo
      corefs init ~/vol a:corefs b:corefs c:corefs d:corefs e:corefs f:corefs
      corefs mount ~/vol ~/files
      corefs status ~/vol

    \b
    Completion, for bash (likewise zsh_source, fish_source):
      eval "$(_COREFS_COMPLETE=bash_source corefs)"
    """
    log_to_stderr(logging.ERROR)


for _command in (
    creating.init,
    mounting.mount,
    mounting.unmount,
    status.status,
    upkeep.repair,
    upkeep.scrub,
    upkeep.fsck,
    upkeep.gc,
    recoding.recode,
    hosts.host,
    caching.cache,
    snapshots.snapshot,
    cloning.clone,
    keys.key,
    keys.set_passphrase,
    keys.rekey,
    creating.attach,
    export.export,
    configuring.config,
    gate,
    systemd,
    plan,
    demo.demo,
    manual.man,
):
    corefs.add_command(_command)


def main(args: list[str] | None = None) -> None:
    os.umask(0o077)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # numpy would start idle threads for it
    # Loading the libraries makes many objects and no garbage. To search them for cycles, now or
    # at exit, would take a good part of a short command's time.
    gc.set_threshold(100_000, 20, 20)
    atexit.register(gc.freeze)
    corefs.main(args, prog_name="corefs")
