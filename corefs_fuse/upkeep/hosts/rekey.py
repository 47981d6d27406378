"""`corefs rekey`: having the log, the new segments and the hosts' wrapped key take a new key."""

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError
from corefs_fuse.formats import REKEYED_FORMAT, format_raised
from corefs_fuse.log.rekeying import KeyChange
from corefs_fuse.log.suffix import WRAPPED_KEY
from corefs_fuse.meta.journal import ORIGIN_BYTES, Body, Transaction, txn_id
from corefs_fuse.meta.steps import pack_steps
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.hosts.passphrase import Passphrase
from corefs_fuse.volume.keyfile import format_key, parse_key


class Rekeyer(Part):
    """Call it through `Committer.alone`. If cancelled, a change that has begun goes on."""

    def __init__(self, context: Context, passphrase: Passphrase) -> None:
        super().__init__(context)
        self._passphrase = passphrase
        self._keys = self._volume.keys

    async def settle(self) -> int:
        """Finish or drop a change that was interrupted. Return the present key's generation."""
        await self._commit_afresh()
        await self._passphrase.mend_hosts()
        return self._keys.generation

    async def _commit_afresh(self) -> None:
        await self._hosts.wait_for_logins(len(self._hosts.links))
        await self._committer.start()
        await self._committer.sync(afresh=True)

    async def rekey(self, key: str, wrapped_key: str) -> list[str]:
        """Make this the volume's key, plain or wrapped. Return warnings."""
        master, warnings = parse_key(key), []
        await self._commit_afresh()
        async with self._passphrase.changing:
            if self._meta.raise_format(REKEYED_FORMAT):
                warnings.append(format_raised(REKEYED_FORMAT))
            await self._committer.sync()
            published = self._meta.values.get(WRAPPED_KEY)
            if not wrapped_key and (published or await self._passphrase.hosts_have_a_key()):
                warnings.append(
                    "The hosts had the old key under a passphrase, which this client does not "
                    "use. They now have none: set one with `corefs passphrase`."
                )
            if wrapped_key and published == "":
                warnings.append(
                    "The hosts keep no key under a passphrase, so only this client has the new "
                    "one. Save it now, or give them one with `corefs passphrase`."
                )
            # A command is sent again if the mount that had it ends, perhaps with the work done.
            if master != self._keys.master:
                for_hosts = "" if published == "" else wrapped_key
                await self._change(master, wrapped_key or format_key(master), for_hosts)
            self._volume.presence.renew()
            await self._committer.logs.wait_for_stragglers()
            warnings += await self._passphrase.tell_hosts()
        whole = self._committer.logs.whole()
        if absent := [link.member.name for link in self._hosts.links.values() if link not in whole]:
            warnings.append(
                f"These hosts have not heard of the new key: {', '.join(absent)}. "
                "Until a mount or `corefs repair` has reached them, attach from another."
            )
        return warnings

    async def _change(self, master: bytes, key_text: str, wrapped_for_hosts: str) -> None:
        """The wrapped key changes in the same record, so the log never names one of another key."""
        steps = pack_steps([WRAPPED_KEY.put(wrapped_for_hosts)])
        txn = Transaction(txn_id(runtime.random_bytes(ORIGIN_BYTES), 0), steps)
        rekeying, wait = self._volume.rekeying, self._committer.waiter()
        change = rekeying.wanted = KeyChange(master, key_text, Body([], [txn]))
        self._committer.progress.fire()
        try:
            while not (change.done or change.error):
                await wait()
        except CorefsError as error:
            if rekeying.wanted is change:
                raise
            raise CorefsError(
                f"The change of key was cut short, and may or may not hold. {error} Then run "
                "`corefs key`, which settles that, and save what it prints."
            ) from None
        finally:
            rekeying.wanted = None
        if change.error:
            raise change.error
