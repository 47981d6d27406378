import os
import subprocess
import sys

import pytest

from tests.backends.conformance import HostConformance
from tests.sim.memory import Machine
from tests.sim.mutations import MUTATIONS
from tests.sim.simulation import simulate
from tests.sim.world import Violation

# Any seeds catch these faults, and seeds with the right story do it sooner.
STORIES = {
    "append_to_a_log_of_any_length": "restore_hosts",
    "no_check_for_another_life": "revert_client",
    "a_restored_database_is_trusted": "restore_client",
    "a_lost_checkpoint_stays_lost": "lose_files",
    "overtaken_changes_are_dropped": "take_turns",
    "every_log_counts_as_whole": "lose_files",
    "a_directory_needs_no_lock": "together",
    "no_session_check": "expelled",
    "an_open_trusts_what_it_knows": "turns",
    "a_follower_trusts_its_wrapped_key": "passphrases",
    "a_merge_takes_any_name": "offline",
    "a_merge_exposes_files": "offline",
    "moved_bytes_are_gone": "offline",
    "node_ids_are_numbers": "offline",
    "a_copy_passes_for_the_member": "try_a_backup",
    "the_highest_ballot_wins": "restore_a_fork",
    "unknown_blocks_are_garbage": "restore_after_copying",
    "a_change_needs_no_witnesses": "split",
    "a_segment_has_its_key_from_the_start": "revert_client",
    "a_retired_key_still_writes": "rekeys",
    "segments_keep_the_first_key": "rekeys",
    "a_proposed_key_is_forgotten": "rekeys",
}
# Where a search begins. A change to the engine may move the catch, which only makes it longer.
FIRST_SEEDS = {
    "collection_during_upload": 198,
    "append_to_a_log_of_any_length": 145,
    "a_lost_checkpoint_stays_lost": 83,
    "every_log_counts_as_whole": 80,
    "data_quorum_too_small": 21,
    "record_before_its_data": 22,
    "a_restored_database_is_trusted": 15,
    "no_session_check": 11,
}


@pytest.mark.parametrize("seed", range(80))
def test_every_promise_holds(seed):
    assert simulate(seed)


@pytest.mark.parametrize("seed", range(30))
def test_every_promise_holds_among_shared_mounts(seed):
    assert simulate(seed, story="shared")


@pytest.mark.parametrize("seed", range(10))
def test_no_revoked_passphrase_returns(seed):
    assert simulate(seed, story="passphrases")


@pytest.mark.parametrize("seed", range(10))
def test_a_new_key_shuts_out_the_old(seed):
    assert simulate(seed, story="rekeys")


@pytest.mark.parametrize("seed", range(10))
def test_work_on_a_long_log_outlasts_a_crash_at_any_step(seed):
    assert simulate(seed, story="long_logs")


@pytest.mark.parametrize("seed", range(20))
def test_a_merge_keeps_its_rules(seed):
    assert simulate(seed, story="offline")


@pytest.mark.slow
def test_a_seed_replays_exactly_in_another_process():
    def replay(hash_seed):
        command = [sys.executable, "-m", "tests.sim", "--replay", "7"]
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        return subprocess.run(command, env=environment, capture_output=True, check=True).stdout

    trace = replay("1")
    assert trace == replay("2")
    assert trace.decode().splitlines() == simulate(7)


@pytest.mark.slow
@pytest.mark.parametrize("name", MUTATIONS)
def test_a_fault_put_into_the_engine_is_caught(name):
    first = FIRST_SEEDS.get(name, 0)
    with MUTATIONS[name](), pytest.raises(Violation):
        for seed in [*range(first, 400), *range(first)]:
            simulate(seed, story=STORIES.get(name, "faults"))


class TestMemoryHost(HostConformance):
    @pytest.fixture
    async def host(self, autojump_clock):
        return await Machine("memory").connect()
