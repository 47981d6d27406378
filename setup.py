"""Builds the shim. All else is in pyproject.toml, where this would still be experimental."""

from setuptools import Extension, setup

shim = Extension(
    "corefs_fuse.mount.shim._hooks",
    ["corefs_fuse/mount/shim/hooks.c"],
    libraries=["dl"],
    py_limited_api=True,  # it uses nothing of Python's, so one wheel serves all versions
    optional=True,  # repair and export need no compiler, and a mount says what is then off
)
setup(ext_modules=[shim], options={"bdist_wheel": {"py_limited_api": "cp311"}})
