"""Running a command: results to stdout, and status, warnings and errors as single lines to stderr."""

from __future__ import annotations

import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import lpvc
from lpvc.base._files import is_stdout
from lpvc.cli import _commands
from lpvc.cli._arguments import parser
from lpvc.cli._demo import demo
from lpvc.cli._tune import tune


def _say(kind: str, message: object) -> None:
    print(f"lpvc: {kind}: {_printable(' '.join(str(message).splitlines()))}", file=sys.stderr)


def _printable(text: str) -> str:
    """Names come from files, and must neither steer the terminal nor fail to encode."""
    text = "".join(character if character.isprintable() or character == "\n" else "?" for character in text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _as_json(value: Any) -> Any:
    """With null for what is not finite, which JSON cannot hold."""
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. Returns the exit status: 0, 1 for an error, 2 for wrong arguments."""
    try:
        options = parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", lpvc.Warning)
            # openpyxl warns of styles and the like that it would lose on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            name = options.command.replace("-", "_")
            text, fields = ({"demo": demo, "tune": tune}.get(name) or getattr(_commands, name))(options)
        is_status = options.command in ("simulate", "export", "report", "plan") and not options.json
        is_taken = any(is_stdout(getattr(options, name, None)) for name in ("output", "fit", "report"))
        stream = sys.stderr if is_status or is_taken else sys.stdout
        print(json.dumps(_as_json(fields)) if options.json else _printable(text), file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (lpvc.Error, OSError, MemoryError) as error:
        _say("error", str(error) or "out of memory: try --stream, or a shorter record")
        return 1
    except KeyboardInterrupt:
        _say("stopped", "interrupted")
        return 130
    return 0
