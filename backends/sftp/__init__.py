"""A pipelined SFTP client, and the host that is built on it."""
