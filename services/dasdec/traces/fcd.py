"""Streams SUMO's floating car data (`--fcd-output`), one time step at a time."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

from dasdec.model.errors import InputError
from dasdec.model.names import check_service_id
from dasdec.model.text import detect_encoding
from dasdec.traces.files import error_at, open_bytes
from dasdec.traces.trace import MAX_TIME_S

_CHUNK_BYTES = 2**16
_CLOCK = re.compile(r"(?:([0-9]+):)?([0-9]+):([0-9]+):([0-9.]+)")  # what --human-readable-time writes


class Step(NamedTuple):
    time: float
    line: int
    positions: dict[str, tuple[float, float]]


def read_steps(path: Path, *, persons: bool = True) -> Iterator[Step]:
    """A person's id begins with `person/`, since SUMO lets a person and a vehicle have the same."""
    with open_bytes(path) as file:
        # A file that an editor saved as UTF-16 still declares UTF-8.
        parser = expat.ParserCreate("utf-16" if detect_encoding(file.peek(4)).startswith("utf-16") else None)
        reader = _Reader(parser, persons)
        while True:
            chunk = file.read(_CHUNK_BYTES)
            try:
                parser.Parse(chunk, not chunk)
            except expat.ExpatError as error:
                problem = f"this is not XML: {expat.ErrorString(error.code)}"
                if reader.began and not chunk:
                    problem = "the file ends before </fcd-export>; did SUMO finish?"
                raise error_at(path, error.lineno, problem) from None
            except (ValueError, LookupError) as error:  # an InputError, or an encoding that expat lacks
                raise error_at(path, parser.CurrentLineNumber, error) from None
            yield from reader.finished
            reader.finished.clear()
            if not chunk:
                return


class _Reader:
    def __init__(self, parser: expat.XMLParserType, persons: bool) -> None:
        self.began = False
        self.finished: list[Step] = []
        self._parser = parser
        self._persons = persons
        self._step: Step | None = None
        self._last_time = -1.0
        self._vehicle: dict[str, str] | None = None
        parser.StartElementHandler = self._open
        parser.EndElementHandler = self._close
        parser.StartDoctypeDeclHandler = self._refuse_doctype

    def _open(self, tag: str, attributes: dict[str, str]) -> None:
        if not self.began:
            if tag != "fcd-export":
                raise InputError(f"expected <fcd-export>, as sumo --fcd-output writes, not <{tag[:40]}>")
            self.began = True
        elif tag == "vehicle":
            self._vehicle = attributes
            self._add(tag, "", attributes, attributes)
        elif tag == "person" and self._persons:
            # One who rides may be written inside the vehicle, with no position of its own.
            self._add(tag, "person/", attributes, attributes if "x" in attributes else self._vehicle or {})
        elif tag == "timestep":
            time = _seconds(attributes.get("time", ""))
            if time <= self._last_time:
                raise InputError(f"time {time:g} is not after the previous step's {self._last_time:g}")
            self._step, self._last_time = Step(time, self._parser.CurrentLineNumber, {}), time

    def _close(self, tag: str) -> None:
        if tag == "vehicle":
            self._vehicle = None
        elif tag == "timestep" and self._step:
            self.finished.append(self._step)
            self._step = None

    def _add(self, tag: str, prefix: str, attributes: dict[str, str], place: dict[str, str]) -> None:
        if self._step is None:
            raise InputError(f"a <{tag}> stands outside any <timestep>")
        try:
            name, x, y = prefix + attributes["id"], float(place["x"]), float(place["y"])
        except KeyError as error:
            raise InputError(f"the <{tag}> has no {error}; see SUMO's --fcd-output.attributes") from None
        except ValueError:
            x = y = math.nan
        if not math.isfinite(x + y):
            raise InputError(f"the position x={place['x'][:40]!r} y={place.get('y', '')[:40]!r} is not two numbers")
        check_service_id(name)
        self._step.positions[name] = (x, y)

    def _refuse_doctype(self, *_: object) -> None:
        raise InputError("SUMO writes no DOCTYPE, and one is not accepted, since its entities can expand without bound")


def _seconds(text: str) -> float:
    try:
        parts = clock.groups("0") if (clock := _CLOCK.fullmatch(text)) else ("0", "0", "0", text)
        time = sum(float(part) * unit for part, unit in zip(parts, (86400, 3600, 60, 1), strict=True))
    except ValueError:
        time = math.nan
    if not 0 <= time <= MAX_TIME_S:
        raise InputError(f"the step's time is {text[:40]!r}; expected seconds from 0, or H:M:S")
    return time
