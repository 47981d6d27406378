"""Tests of the `corefs` command, through real mounts over real sshd."""
