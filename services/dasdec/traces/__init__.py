"""Traces and placement logs: reading and writing them, importing them from other tools, and generating them."""

from dasdec.traces.city import generate_city
from dasdec.traces.placements import read_placements, write_placements
from dasdec.traces.trace import read_trace, write_trace

__all__ = ["generate_city", "read_placements", "read_trace", "write_placements", "write_trace"]
