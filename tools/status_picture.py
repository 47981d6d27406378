"""Draw docs/img/status.svg from `corefs status` on a real volume that has lost a host."""

import json
import sysconfig
import tempfile
import time
from pathlib import Path
from shutil import copytree, ignore_patterns

from msgspec import convert
from rich.console import Console

from corefs_fuse.cli.status_view import render
from corefs_fuse.reports import StatusReport
from tools.rig.site import Site

PICTURE = Path(__file__).resolve().parent.parent / "docs" / "img" / "status.svg"
# rich's own template fetches a font from the web.
TEMPLATE = """\
<svg viewBox="0 0 {width} {height}" xml:space="preserve" xmlns="http://www.w3.org/2000/svg">
<style>
.{unique_id}-matrix {{ font: {char_height}px "DejaVu Sans Mono", Menlo, Consolas, monospace }}
{styles}
</style>
<defs>{lines}</defs>
{chrome}
<g transform="translate({terminal_x}, {terminal_y})" class="{unique_id}-matrix">{matrix}</g>
</svg>
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as top, Site(top) as site:
        rig = site.start_hosts(relative=True)
        client = site.init()
        client.use_defaults()
        client.mount()
        skipped = ignore_patterns("site-packages", "test", "__pycache__")
        copytree(sysconfig.get_path("stdlib"), client.mountpoint / "lib", True, skipped)
        client.unmount()
        rig.hosts[0].stop()
        client.run("host replace", "host1", rig.add_host(relative=True).address)
        client.run("scrub")
        client.mount(warm=True)
        rig.hosts[3].stop()
        output = client.run("status", "--json", expect=1).stdout
        # Only the name of the temporary directory is changed.
        report = json.loads(output.replace(str(client.volume.parent), "~"))
        text = render(convert(report, StatusReport), time.time())
    console = Console(record=True, width=88)
    console.print("$ corefs status ~/volume", text, sep="\n", highlight=False)
    console.save_svg(str(PICTURE), title="", code_format=TEMPLATE, unique_id="status")


if __name__ == "__main__":
    main()
