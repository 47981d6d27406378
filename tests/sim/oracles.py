"""Holding status to the truth."""

from backends.address import parse_address
from corefs_fuse.errors import CorefsError
from corefs_fuse.volume.setup import attach_volume
from tests.sim import model
from tests.sim.memory import Machine
from tests.sim.world import NEWCOMER, Process, Violation


async def check_status(scenario, status, suspects):
    """Take away the client and `can_lose` hosts: attach must work, and every byte must read.

    It is played on doubles of the hosts as they are now. The `suspects` are the last to be taken.
    """
    world, random = scenario.world, scenario.random
    if status.state == "unavailable":
        return
    urls = [host.url for host in status.hosts if host.answers]
    random.shuffle(urls)
    left = sorted(urls, key=suspects.__contains__)[status.can_lose :]
    world.trace(f"status says {status.state}, can lose {status.can_lose}; leaving only {left}")
    world.doubles = {url: Machine(url) for url in world.machines}
    for url, double in world.doubles.items():
        double.restore(world.machines[url].image())
        double.running = url in left
    process = Process(world, NEWCOMER, world.new_directory())
    try:
        with process.identity():
            await _attach(scenario, process.directory, left)
        await process.start(scenario.key, scenario.settings, start=False)
        state = model.recognise(
            process.fs, scenario.possible if scenario.tolerable else scenario.ever
        )
        for path in model.files_in(state):
            await model.check_read(process.fs, path, state[path], 0, 2**20)
    except CorefsError as error:
        raise Violation(f"status flattered: {error} {status}") from error
    await process.stop()


async def _attach(scenario, directory, urls):
    for url in urls:
        try:
            address, connect = parse_address(url), scenario.world.connect
            return await attach_volume(
                directory, address, scenario.key, scenario.settings, connect, lambda: None
            )
        except CorefsError:
            if url == urls[-1]:
                raise
