"""What a command has printed and drawn."""

import json
import shlex
from pathlib import Path


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def succeeded(cli, line):
    done = cli(*shlex.split(line))
    assert done.status == 0, done.err
    return done.out


def facts(cli, line):
    return json.loads(succeeded(cli, f"{line} --json"))


def refusal(cli, line):
    done = cli(*shlex.split(line))
    assert (done.status, done.out) == (2, "") and done.err.splitlines()[-1].startswith("error: ")
    return done.err
