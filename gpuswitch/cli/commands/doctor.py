"""The command `gpuswitch doctor`, which prints the findings of the checks in analysis/doctor.py."""

import click

from gpuswitch.cli import options


@click.command()
@click.option("--require-gpu", is_flag=True, help="Fail unless a GPU is found and passes.")
@options.as_json
def doctor(require_gpu: bool, as_json: bool) -> int:
    """Check the installation, and each backend's counts and speed."""
    from gpuswitch.analysis.doctor import examine
    from gpuswitch.support import wording

    findings = list(examine(require_gpu))
    healthy = all(finding.healthy for finding in findings)
    if as_json:
        click.echo(wording.as_json({"healthy": healthy, "findings": [finding._asdict() for finding in findings]}))
    else:
        rows = []
        for finding in findings:
            text = finding.text if finding.healthy else f"PROBLEM: {finding.text}"
            rows.append((finding.subject, text))
        rows.append(("verdict", "healthy" if healthy else "not healthy"))
        click.echo(wording.aligned(rows))
    return 0 if healthy else 1
