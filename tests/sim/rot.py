"""What a bad disk, a power cut or a tidy user does to the cache."""

import os
import shutil

KINDS = ["flip", "zero", "truncate", "swap", "delete", "garbage"]


def damage(path, kind, random, other):
    status, content = path.stat(), bytearray(path.read_bytes())
    at = random.randrange(len(content) or 1)
    if kind == "delete":
        return path.unlink()
    if kind == "flip":
        for each in range(at % 300, len(content) - 20, 300):  # it spares the index
            content[each] ^= 1
    elif kind == "zero":
        content[:at] = bytes(at)
    elif kind == "truncate":
        del content[at:]
    elif kind == "swap":
        content = other.read_bytes() if other.exists() else b""
    else:
        content = random.randbytes(len(content) + 8)
    path.write_bytes(content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))  # or a seed would not replay


def files_in(directory):
    return sorted(
        path
        for path in directory.rglob("*")
        if path.is_file() and path.suffix != ".TAG" and not path.is_symlink()
    )


def rot(directory, random):
    if random.random() < 0.2:
        return shutil.rmtree(directory, ignore_errors=True)
    files = files_in(directory)
    for path in random.sample(files, min(len(files), random.choice([1, 3, 20]))):
        damage(path, random.choice(KINDS), random, random.choice(files))
