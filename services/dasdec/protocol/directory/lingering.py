"""Takes word of a lingering instance to its user's PoA, wherever that is by now."""

from dasdec.protocol.context import Context
from dasdec.protocol.directory.table import Directory
from dasdec.protocol.directory.updates import DirectoryUpdates
from dasdec.protocol.messages import Lingering
from dasdec.protocol.running.workloads import Workloads


class LingeringRouter:
    def __init__(self, context: Context, directory: Directory, updates: DirectoryUpdates, workloads: Workloads) -> None:
        self._context = context
        self._directory = directory
        self._updates = updates
        self._workloads = workloads

    def route(self, word: Lingering) -> bool:
        """It climbs to the top first, and ends at a fork, since either record may win. True if it has reached a PoA."""
        context = self._context
        if not (word.descending or context.is_top):
            context.send(context.parent, word)
        elif not context.routes:
            return True
        elif len(ways := self._directory.ways(word.service)) == 1:
            context.send(ways[0], word._replace(descending=True))
        elif not ways:
            self.on_nobody(word)
        return False

    def on_nobody(self, word: Lingering) -> None:
        """Only the root of a whole tree can tell that the user has left."""
        if not (word.descending or self._updates.gap):
            self._workloads.dismiss(word)
