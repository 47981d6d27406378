"""Finding a volume's keys, from the recovery key or the passphrase and a few of its hosts."""

from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

from backends.contract import Host, HostError, NotFound
from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, KeyReplaced, Malformed, NewerFormat
from corefs_fuse.store import identity
from corefs_fuse.store.identity import Identity, read_identity
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import CONNECT_S, Connect, visit
from corefs_fuse.volume import keyfile
from corefs_fuse.volume.locating import Places, find_keys


class Unlocked(NamedTuple):
    keys: Keys
    key_text: str  # for the key file
    places: Places


@asynccontextmanager
async def visit_host(connect: Connect, url: str, wait_s: float = CONNECT_S) -> AsyncIterator[Host]:
    """Visit a host, turning its failures into messages that name it."""
    try:
        async with visit(connect, url, wait_s) as host:
            yield host
    except (HostError, Malformed, NewerFormat) as error:
        raise CorefsError(f"{url}: {error}") from None


async def _identify(connect: Connect, url: str, wait_s: float) -> tuple[Identity, str | None]:
    """Whose directory this is, and the wrapped key in it."""
    async with visit_host(connect, url, wait_s) as host:
        found = await read_identity(host)
        if found is None:
            raise CorefsError(f"{url} holds no corefs volume. Give the address of a member.")
        try:
            wrapped = await identity.read_small_file(host, identity.WRAPPED_KEY_FILE)
        except NotFound:
            return found, None
        return found, keyfile.decode_text(wrapped)


def _unlock(secret: bytes | str, wrapped: dict[str, str | None]) -> dict[bytes, str]:
    """The keys that a secret gives, each with its text for the key file.

    Hosts that were away may have older wrapped keys, of the same key or of a retired one.
    """
    if isinstance(secret, bytes):
        return {secret: keyfile.format_key(secret)}
    failure = CorefsError(f"{next(iter(wrapped))} has no key under a passphrase. Use --key-file.")
    found: dict[bytes, str] = {}
    for text in dict.fromkeys(filter(None, wrapped.values())):
        try:
            found.setdefault(keyfile.unwrap_key(text, secret), text)
        except CorefsError as error:
            failure = error
    if not found:
        raise failure
    return found


async def _newest_keys(
    connect: Connect, masters: Iterable[bytes], identities: dict[str, Identity], wait_s: float
) -> Keys:
    """The first key gives the volume's id, so only a later one needs a look at the log."""
    volume_ids = {found.volume_id for found in identities.values()}
    candidates, replaced = [], False
    for master in masters:
        keys = Keys(master)
        try:
            if keys.volume_id not in volume_ids:
                keys = await find_keys(connect, master, list(identities), wait_s) or keys
            candidates.append(keys)
        except KeyReplaced:
            replaced = True
    if replaced and not any(keys.generation for keys in candidates):
        raise KeyReplaced
    return max(candidates, key=lambda keys: (keys.volume_id in volume_ids, keys.generation))


def _places(identities: dict[str, Identity], keys: Keys) -> Places:
    places: dict[int, str] = {}
    for url, found in identities.items():
        if found.volume_id != keys.volume_id:
            raise CorefsError(
                f"The key is not for the volume on {url}. Check the key and the address. If "
                "that host has missed a `corefs rekey`, name another."
            )
        if twin := places.get(found.member_id):
            raise CorefsError(f"{twin} and {url} hold the same member. Give only one of them.")
        places[found.member_id] = url
    return places


async def unlock(
    connect: Connect,
    secret: bytes | str,
    urls: Sequence[str],
    wait_s: float,
    present: Connect | None = None,
) -> Unlocked:
    """Raise unless the secret opens the volume at these addresses.

    If `connect` shows the past, a later secret will do, given the hosts as they are at `present`.
    """
    answers = await runtime.run_all(lambda url: _identify(connect, url, wait_s), urls)
    identities = {url: found for url, (found, _) in zip(urls, answers, strict=True)}
    wrapped = {url: text for url, (_, text) in zip(urls, answers, strict=True)}
    try:
        texts = _unlock(secret, wrapped)
        keys = await _newest_keys(connect, texts, identities, wait_s)
        return Unlocked(keys, texts[keys.master], _places(identities, keys))
    except CorefsError:
        if not (present and (masters := await _all_keys_at(present, secret, urls, wait_s))):
            raise
    keys = await _newest_keys(connect, masters, identities, wait_s)
    master, is_key = keys.master, isinstance(secret, bytes)
    text = keyfile.format_key(master) if is_key else keyfile.wrap_key(master, str(secret))
    return Unlocked(keys, text, _places(identities, keys))


async def _all_keys_at(
    connect: Connect, secret: bytes | str, urls: Sequence[str], wait_s: float
) -> list[bytes]:
    """One host at a time, as some may have been emptied."""
    for url in urls:
        with suppress(CorefsError):
            keys = (await unlock(connect, secret, [url], wait_s)).keys
            return [key.master for key in keys.newest_first()]
    return []
