"""`corefs gate`."""

import sys

import click


@click.command()
def gate() -> None:
    """Print the gate, which guards a host from its clients.

    It is one file for the host's python3. Whatever a client then does there can be undone for as
    long as --keep says, with `corefs attach --as-of` or the gate's own --rewind.

    Copy it with a login that the client does not have. Then give the client's key this line
    in the host's ~/.ssh/authorized_keys, with the member's directory in place of `corefs`:

    \b
      restrict,command="python3 corefs-gate corefs --keep 14d" ssh-ed25519 AAAA...

    The client must have no other way into that account.

    \b
    Example:
      corefs gate | ssh owner@nas 'cat > corefs-gate'
    """
    from backends.gate.printing import gate_source

    sys.stdout.write(gate_source())
    sys.stdout.flush()
