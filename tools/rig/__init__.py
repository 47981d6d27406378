"""Real sshd hosts on loopback that can be broken in many ways. The API is synchronous.

    with Rig(tmp_path / "rig", 6) as rig:
        run_corefs("init", volume, *rig.addresses, "--ssh-config", rig.ssh_config)
        rig.hosts[0].freeze()

`Rig(directory, count=0, relay=True, **kind)`
    .hosts, .addresses, .ssh_config, .known_hosts, .client_key
    .add_host(**kind)              one more host, such as a spare
    .limit_rate(bits_per_second)   one link shared by all hosts, in each direction; None lifts it.
                                   `up=` gives the way to the hosts another rate
    .sent_bytes, .received_bytes   sums over the hosts
    relay=False hands sockets straight to sshd, for benchmarks: bytes are still counted, but
    freezing, delays and rate limits raise.

Each host
    .name, .address ("host1:/path"), .sftp_address, .port, .directory (its files), .home
    .stop(), .start()              end all connections and refuse new ones; listen again
    .wipe()                        empty its directory
    .freeze(), .thaw()             nothing is delivered, nothing closed; new connections hang too
    .set_delay(seconds)            add to its round trip, half in each direction
    .limit_rate(bits_per_second)   its own link, in each direction; None lifts it
    .sent_bytes, .received_bytes   TCP payload from the host's point of view, by the kernel's count
    .counter("connections"), .counter("open")

Kinds, as keywords of `Rig` (for the first `count` hosts) or of `add_host`
    sftp_only=True                 ForceCommand internal-sftp
    chrooted=True                  SFTP's root is the host's home, while commands see the real tree
    no_python=True                 commands run, but there is no python3
    python="text of a script"      that shell script is the host's python3
    banner=True                    text before the login, and on stdout before every session
    max_sessions=1
    without=("fsync", "posix-rename", "statvfs", "limits")   any requests that SFTP refuses
    relative=True                  the address has a path relative to where SFTP starts
    disk_bytes=1 << 20             SFTP stores on a tmpfs of that size, which `.directory` does not
                                   show and which lasts for one connection
    gated=True                     behind the gate. `.set_gate(keep, ahead_s)` changes that
    ipv6=True                      listens on ::1
    sshd={"RekeyLimit": "1M"}      any other lines of sshd_config

Other servers, which take none of the keywords above
    server="dropbear", flags=["-I", "5"]
    server="proftpd", settings={"AllowOverwrite": "on"}
    server="rclone", flags=["--vfs-cache-mode", "writes"]    it needs the relay, and does not see
                                   changes made in `.directory` unless its --dir-cache-time is 0

Dropbear, `chrooted` and `disk_bytes` need root or user namespaces. The hosts run in a process of
their own, so a test may block, and they end with the test's process even if it is killed.
"""

from tools.rig.hosts import Rig, RigHost

__all__ = ["Rig", "RigHost"]
