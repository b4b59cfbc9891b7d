"""Runs the demo, and saves one of its frames as docs/demo.svg."""

import asyncio
import io
import math
import re
from pathlib import Path

from rich.console import Console
from rich.terminal_theme import MONOKAI
from rich.text import Text

from dasdec.cli import demo
from dasdec.cli.demo_view import DemoView
from dasdec.model.topology import Topology

PICTURE = Path(__file__).parent.parent / "docs/demo.svg"


def main() -> None:
    topology = Topology.from_spec(demo.CITY, "demo")
    console = Console(record=True, width=80, file=io.StringIO(), color_system="truecolor", highlight=False)
    view = DemoView(topology, demo.SECONDS, console)
    frames: list[Text] = []
    asyncio.run(demo.play(topology, math.inf, lambda progress: frames.append(view.frame(progress))))
    console.print(
        max(frames, key=lambda frame: sum(why in frame.plain for why in ("followed", "went up", "went down")))
    )
    picture = console.export_svg(title="dasdec demo", theme=MONOKAI, unique_id="demo")
    # A picture in a README may not fetch fonts, so it should not try.
    PICTURE.write_text(re.sub(r"\s*@font-face \{.*?\}", "", picture, flags=re.DOTALL))


if __name__ == "__main__":
    main()
