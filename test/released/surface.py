"""What a user's program can see of the package, as flat facts: {"what it is about": value}.

The facts of release 0.2.0 are in stored/. A later version may add facts, but must keep each of those.
"""

import contextlib
import io
import json
import re
from pathlib import Path

from teaser_ros.cli.main import main

STORED = Path(__file__).with_name("stored")
ROOT = Path(__file__).resolve().parents[2]


def broken_promises(name, facts):
    """The facts of stored/NAME.json that `facts` lacks or contradicts."""
    released = json.loads((STORED / f"{name}.json").read_text())
    assert released
    released = released if isinstance(released, dict) else dict.fromkeys(released, True)
    return [
        f"{key}: was {value!r}, is {facts.get(key, 'gone')!r}"
        for key, value in released.items()
        if facts.get(key, "gone") != value
    ]


def flag_facts():
    """The flags that `teaser COMMAND --help` lists, and the choices of each."""
    facts = {}
    for command in ("register", "bag", "localize", "map", "batch", "info"):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([command, "--help"])
        plain = re.sub(r"\x1b\[[\d;]*m", "", text.getvalue())
        for flag, choices in re.findall(r"(?:^  |, )(--[a-z0-9-]+)(?: \{(\S+?)\})?", plain, re.M):
            facts |= {f"{command} {flag} {choice}".strip(): True for choice in ["", *choices.split(",")]}
    return facts


def command_facts(teaser):
    """Runs the manual's commands in turn. The facts are their exit statuses, files and JSON keys."""
    facts = {}
    for line in (STORED / "commands.txt").read_text().splitlines():
        before = set(Path().iterdir())
        ran = teaser(*line.split())
        assert ran.status == 0, (line, ran.err)
        name = " ".join(line.split()[:2])
        facts |= key_facts(f"{name}: ", ran.records)
        for path in sorted(set(Path().iterdir()) - before):
            facts[f"{name} writes {path}"] = path.stat().st_size > 0
            if path.suffix in (".json", ".jsonl"):
                facts |= key_facts(f"{path}: ", [json.loads(row) for row in path.read_text().splitlines()])
    return facts


def key_facts(prefix, value):
    """The path of every key in a JSON value."""
    facts = {}
    for item in value if isinstance(value, list) else ():
        facts |= key_facts(prefix, item)
    for key, item in value.items() if isinstance(value, dict) else ():
        facts |= {prefix + key: True} | key_facts(f"{prefix}{key}.", item)
    return facts


def definition_facts():
    """Whole definitions without their comments, since a stored message opens only if no field was added."""
    return {
        f"{path.parent.name}/{path.name}": [
            " ".join(words) for line in path.read_text().splitlines() if (words := line.split("#")[0].split())
        ]
        for path in sorted((ROOT / "interfaces").glob("[ms]*/*"))
    }
