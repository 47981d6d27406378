"""`corefs recode`."""

import sys
from pathlib import Path
from typing import NoReturn

import click
from msgspec.structs import asdict

from corefs_fuse.cli.output import print_json, remark, say, warn_all
from corefs_fuse.cli.params import code_options, json_option, typed, volume_argument
from corefs_fuse.cli.terminal import call
from corefs_fuse.daemon import commands
from corefs_fuse.reports import RecodePlan, RecodeReport
from corefs_fuse.units import format_size


def _announcement(plan: RecodePlan, volume: Path) -> list[str]:
    lines = []
    if plan.code != plan.previous_code:
        lines.append(f"Changing the code from {plan.previous_code} to {plan.code}.")
    if plan.download_bytes:
        lines.append(
            f"Moving {format_size(plan.old_bytes)} to {plan.code}, which downloads as much and "
            f"uploads {format_size(plan.upload_bytes)}."
        )
    elif plan.old_bytes:
        size = format_size(plan.old_bytes)
        lines.append(f"{size} keeps its old code. To move it: {typed('recode', volume)}")
    return lines


def _outcome(report: RecodeReport, what: str, done: str) -> list[str]:
    if report.unmoved_files:
        return [
            f"Parts of these files cannot be read, and keep their old {what}:",
            *(f"  {path}" for path in report.unmoved_files),
            "Bring hosts back if you can, or delete the files. Then run this again.",
        ]
    if report.left_bytes:
        return [f"{format_size(report.left_bytes)} is not moved yet. See `corefs status`."]
    lines = [done]
    if report.waiting_bytes:
        size = format_size(report.waiting_bytes)
        lines.append(f"The old copy of {size} waits for gc.delay; `corefs gc --now` frees it.")
    return lines


def _reencrypt(volume: Path, as_json: bool) -> NoReturn:
    tell = remark if as_json else say
    plan = call(volume, commands.PlanRecode(reencrypt=True))
    if plan.old_bytes:
        tell(
            f"Rewriting the {format_size(plan.old_bytes)} that earlier keys can read, which "
            f"downloads as much and uploads {format_size(plan.upload_bytes)}."
        )
        again = typed("recode", volume, "--reencrypt")
        tell(f"If this is stopped, a mount goes on with it, or {again}")
    report = call(volume, commands.Recode(reencrypt=True))
    if as_json:
        print_json(asdict(plan) | asdict(report))
    else:
        say(*_outcome(report, "key", "All data is under the present key."))
    sys.exit(1 if report.left_bytes else 0)


@click.command()
@volume_argument
@code_options
@click.option("--new-data-only", is_flag=True, help="Leave stored data in the code that it has.")
@click.option("--reencrypt", is_flag=True, help="Rewrite what earlier keys can read.")
@json_option
def recode(
    volume: Path,
    name: str | None,
    n: int | None,
    k: int | None,
    new_data_only: bool,
    reencrypt: bool,
    as_json: bool,
) -> None:
    """Change the code, and move the data to it.

    The volume may be mounted and in use. Without --code, -n and -k, this goes on with an earlier
    change. `corefs plan` compares codes. Exits with 1 if some data could not be moved.

    \b
    Examples:
      corefs recode ~/vol --code clay -n 9 -k 6
      corefs recode ~/vol
      corefs recode ~/vol --reencrypt
    """
    if reencrypt:
        if new_data_only or (name, n, k) != (None, None, None):
            raise click.UsageError(
                "--reencrypt goes alone. A change of code rewrites under the present key too."
            )
        _reencrypt(volume, as_json)
    tell = remark if as_json else say
    preview = call(volume, commands.PlanRecode(name, n, k, new_data_only))
    for line in _announcement(preview, volume):
        tell(line)
    warn_all(preview.warnings)
    plan = call(volume, commands.ChangeCode(name, n, k, new_data_only))
    warn_all([warning for warning in plan.warnings if warning not in preview.warnings])
    if plan.code != plan.previous_code:
        tell(f"New data now takes {plan.code}.")
    if plan.download_bytes:
        tell(f"If this is stopped, a mount goes on with it, or {typed('recode', volume)}")
    if new_data_only:
        report = RecodeReport(left_bytes=plan.old_bytes)
    else:
        report = call(volume, commands.Recode())
    if as_json:
        print_json(asdict(plan) | asdict(report))
    elif not (new_data_only and plan.old_bytes):
        say(*_outcome(report, "code", f"All data has the code {plan.code}."))
    sys.exit(1 if report.left_bytes and not new_data_only else 0)
