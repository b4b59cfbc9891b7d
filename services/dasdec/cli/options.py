"""Flags that several commands share, so that they are spelt and described alike."""

from pathlib import Path
from typing import Annotated

import typer

Json = Annotated[bool, typer.Option("--json", help="Print JSON on standard output.")]
TopologyFile = Annotated[Path, typer.Option("--topology", metavar="FILE", help="An EdgeTopology, in YAML.")]
TraceFile = Annotated[Path, typer.Option("--trace", metavar="FILE", help="Users' arrivals, moves and leaves, in CSV.")]
PlacementsFile = Annotated[
    Path | None, typer.Option("--placements", metavar="FILE", help="Write the placement log here, in CSV.")
]
ExactIds = Annotated[
    bool, typer.Option("--exact-ids", help="Log every id verbatim, even one that a spreadsheet would run as a formula.")
]
OutFolder = Annotated[Path, typer.Option("--out", metavar="FOLDER", help="Where to write.")]
Force = Annotated[bool, typer.Option("--force", help="Replace even files that were edited, or not made by DASDEC.")]
Seed = Annotated[int, typer.Option("--seed", min=0, metavar="N", help="The same seed gives the same output.")]
