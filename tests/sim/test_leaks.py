"""What a long-running mount must not keep."""

import gc
import weakref

import trio

from corefs_fuse.store.inventory import unpack_layout
from tests.sim.stage import scripted
from tests.sim.test_reads import check_read, stored


@scripted
async def test_the_link_and_layouts_of_a_replaced_host_are_freed(stage):
    process = await stage.init()
    await stage.put(process, b"before", 5000)
    await process.volume.committer.sync()
    await process.upkeep.status()
    link = weakref.ref(process.volume.hosts.up()[0])
    connection = weakref.ref(link().host)
    [group] = process.volume.meta.catalog.groups()
    layout = weakref.ref(unpack_layout(group.layout).held)
    await stage.only(stage.hosts, *stage.hosts[1:])
    await process.upkeep.gc()
    await process.upkeep.members.replace("h1", stage.new_host().name)
    await stage.put(process, b"after", 5000)
    await process.volume.committer.sync()
    await process.upkeep.repair()
    await process.upkeep.gc()
    await trio.sleep(60)
    gc.collect()
    assert (link(), connection(), layout()) == (None, None, None)


@scripted
async def test_symbols_do_not_outlast_an_outage(stage):
    process = await stored(stage, ("ia", 6, 3), file=200_000)
    await stage.only(stage.hosts, *stage.hosts[3:])
    for start in range(0, 100_000, 20_000):
        await check_read(stage, process, b"file", start, 3000)
    assert process.volume.reader._symbols._stripes.currsize
    await stage.only(stage.hosts, *stage.hosts)
    await trio.sleep(60)
    await check_read(stage, process, b"file", 190_000, 100)
    assert not process.volume.reader._symbols._stripes.currsize
