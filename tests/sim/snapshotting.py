"""Taking, deleting, pruning and restoring snapshots, each with what it should do to the model."""

from functools import partial

from corefs_fuse.retention import Retention
from tests.sim import model
from tests.sim.world import Violation

_SCHEDULED = b"scheduled-"


def _text(path):
    return "/" + b"/".join(path).decode(errors="surrogateescape")


async def _restore(process, state, random, trace, foresee):
    name = random.choice(model.snapshots_in(state))
    inside = [path[2:] for path in state if path[:2] == (*model.SNAPSHOTS, name)]
    source = random.choice([(), random.choice(inside), random.choice(inside)])
    elsewhere = tuple(random.choices(model.NAMES, k=random.randint(1, 2)))
    target = elsewhere if random.random() < 0.3 else source
    if not (after := model.restored(state, name, source, target)):
        return
    trace(f"restore {source} from {name} to {target}")

    async def learn_inodes(_stale):
        """The mock clock lets the whole of it happen in one go, which ends with this call."""
        model.recognise(process.fs, [after])
        foresee(model.with_real_inodes(process.fs, after, target))

    restore = partial(process.volume.snapshots.restore, process.fs, name.decode())
    report = await restore(_text(source), _text(target), learn_inodes)
    assert not report.left_alone


def _tree(state, name):
    if name is None:
        return {path: node for path, node in state.items() if path[:1] != model.SNAPSHOTS}
    top = (*model.SNAPSHOTS, name)
    return {path[2:]: node for path, node in state.items() if path[:2] == top and path[2:]}


async def check_diff(process, state, name, other):
    """A file that is another one, or was written, may count as changed though it reads the same."""
    old, new = (
        {_text(path) + "/" * (node.content is None): node for path, node in tree.items()}
        for tree in (_tree(state, name), _tree(state, other))
    )
    found = await process.volume.snapshots.diff(name.decode(), other and other.decode())
    differing = {path for path in old.keys() & new.keys() if old[path][1:] != new[path][1:]}
    replaced = {path for path in old.keys() & new.keys() if old[path].ino != new[path].ino}
    if (
        sorted(found.added) != sorted(new.keys() - old.keys())
        or sorted(found.removed) != sorted(old.keys() - new.keys())
        or len(set(found.changed)) != len(found.changed)
        or not differing <= set(found.changed) <= differing | replaced
    ):
        raise Violation(f"from {name} to {other}, {differing} differ, and the diff is {found}")


async def use_snapshots(process, state, random, trace, foresee):
    """Do one thing. `foresee` is given the state that it leads to, before that can be saved."""
    snapshots, present = process.volume.snapshots, model.snapshots_in(state)
    scheduled = sorted(name for name in present if name.startswith(_SCHEDULED))
    kind = random.choice(["take", "schedule", "schedule", "delete", "prune", "restore", "restore"])
    if present:
        await check_diff(process, state, present[len(state) % len(present)], None)
    if len(present) > 5:
        kind = "delete"
    if kind == "restore" and present and process.volume.committer._tenure.writer:
        await _restore(process, state, random, trace, foresee)
    elif kind == "delete" and present:
        name = random.choice(present)
        trace(f"delete the snapshot {name}")
        foresee(model.without_snapshot(state, name))
        await snapshots.delete(name.decode())
    elif kind == "prune" and scheduled and process.volume.committer._tenure.writer:
        trace("prune")
        kept = {}  # by the hour, which changes only when the clock jumps
        for name in reversed(scheduled):
            born_ns = model.inode_at(process.fs, (*model.SNAPSHOTS, name)).born_ns
            if len(kept) == 2 or kept.setdefault(born_ns // (3600 * 10**9), name) != name:
                state = model.without_snapshot(state, name)
        foresee(state)
        await snapshots.prune(Retention(hourly=2))
    else:
        number = 1 + max((int(name[-4:]) for name in present if name[-4:].isdigit()), default=0)
        name = b"%s%04d" % (b"manual-" if kind == "take" else _SCHEDULED, number)
        trace(f"take the snapshot {name}")
        foresee(model.with_snapshot(state, name))
        await snapshots.create(name.decode(), scheduled=kind != "take")
