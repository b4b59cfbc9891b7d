"""`dasdec node`. It parses its own flags, so that a pod can run it as `python -m dasdec.node`, without typer."""

import sys

import typer
from typer.core import TyperGroup

from dasdec.node.process import main


class _OwnFlags(TyperGroup):
    def parse_args(self, ctx: object, args: list[str]) -> list[str]:
        main(args)
        sys.exit()


app = typer.Typer(cls=_OwnFlags, rich_markup_mode=None)
app.callback()(lambda: None)
