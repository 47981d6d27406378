"""Which settings of ssh_config the built-in transport can answer for. All others go to ssh.

The list is of what is safe, so that a setting from a later OpenSSH is never silently dropped.
"""

from backends.ssh.config import HostConfig
from backends.ssh.transport import NeedsSystemSsh

# `ssh -G` has applied these already.
_RESOLVED = """Host Hostname Port User Tag IgnoreUnknown CanonicalDomains CanonicalizeFallbackLocal
    CanonicalizeHostname CanonicalizeMaxDots CanonicalizePermittedCNAMEs"""
_HONOURED = """AddressFamily CertificateFile Ciphers ControlPath GlobalKnownHostsFile
    GSSAPIAuthentication HostKeyAlgorithms HostKeyAlias IdentitiesOnly IdentityAgent IdentityFile
    KexAlgorithms MACs PreferredAuthentications ProxyCommand PubkeyAcceptedAlgorithms
    RequiredRSASize TCPKeepAlive UserKnownHostsFile"""
# They govern new host keys, certificates of hosts and other kinds of login, which are left to ssh.
_USED_ONLY_BY_SSH = """BatchMode CASignatureAlgorithms EnableSSHKeysign FingerprintHash
    GSSAPIClientIdentity GSSAPIDelegateCredentials GSSAPIKexAlgorithms GSSAPIRenewalForcesRekey
    GSSAPIServerIdentity GSSAPITrustDns HashKnownHosts HostbasedAcceptedAlgorithms
    NoHostAuthenticationForLocalhost SecurityKeyProvider StrictHostKeyChecking"""
# There is no password, terminal or forwarding, and the owner of a connection sets its deadlines.
_WITHOUT_BEARING = """AddKeysToAgent ChannelTimeout ClearAllForwardings Compression
    ConnectionAttempts ConnectTimeout ControlMaster ControlPersist DynamicForward
    EnableEscapeCommandline EscapeChar ExitOnForwardFailure ForkAfterAuthentication ForwardAgent
    ForwardX11 ForwardX11Timeout ForwardX11Trusted GatewayPorts IPQoS KbdInteractiveAuthentication
    KbdInteractiveDevices LocalCommand LocalForward LogLevel LogVerbose NumberOfPasswordPrompts
    ObscureKeystrokeTiming PasswordAuthentication PermitLocalCommand PermitRemoteOpen RemoteCommand
    RemoteForward RequestTTY SendEnv ServerAliveCountMax ServerAliveInterval SessionType StdinNull
    StreamLocalBindMask StreamLocalBindUnlink SyslogFacility Tunnel TunnelDevice UpdateHostKeys
    VisualHostKey XAuthLocation"""
_SAFE = frozenset(f"{_RESOLVED} {_HONOURED} {_USED_ONLY_BY_SSH} {_WITHOUT_BEARING}".lower().split())


def require_supported(config: HostConfig) -> None:
    """Raise `NeedsSystemSsh` if the host's settings ask for something that only ssh does."""
    for key in config.settings:
        if key not in _SAFE and not config.is_default(key):
            raise NeedsSystemSsh(f"ssh_config sets {key}")
    methods = config.get("preferredauthentications")
    if methods and "publickey" not in methods.split(","):
        raise NeedsSystemSsh("ssh_config allows no login by key")
