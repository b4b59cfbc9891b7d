"""The configuration that runs: the one that was given, with what has been learned of other sites laid over it."""

from pathlib import Path

from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.node.links.sites import branches
from dasdec.node.links.sites.branches import Branches, Clash, Learned
from dasdec.node.telemetry.logs import Log


class RemoteTopology:
    """With no `directory`, what is learned lasts as long as the process."""

    def __init__(self, given: NodeConfig, directory: Path | None, log: Log) -> None:
        self._directory = directory
        self.given = given
        self.learned: Learned = {}
        if directory and given.sites:
            try:
                self.learned = branches.load(directory)
            except InputError as error:
                log.warning("other sites' shapes are forgotten until they link again", error=str(error))
        self.config, clashes = branches.overlay(given, self.learned)
        for clash in clashes:
            log.warning("a datacenter of another site is left out", error=clash.detail)
        self.learned = branches.within(self.config, self.learned)

    def over(self, given: NodeConfig) -> NodeConfig:
        """What would run under a new configuration. Raises InputError if what was learned does not fit it."""
        config, clashes = branches.overlay(given, self.learned)
        if clashes:
            raise InputError(f"{clashes[0].detail} in the new topology")
        local, depth = config.local, {config.local.name: 0}
        for name, parent in local.parents.items():
            depth[name] = depth[parent] + 1
            if depth[name] > local.level:
                raise InputError(
                    f"{local.name} would be at level {local.level}, but the site {config.sites[name]} has {name} "
                    f"{depth[name]} levels beneath it; state its `level`, which this document cannot count"
                )
        return config

    def take(self, given: NodeConfig, config: NodeConfig) -> None:
        """`config` is from `over`, and runs now."""
        self.given, self.config = given, config
        self.learned = branches.within(config, self.learned)

    def consider(self, child: str, told: Branches) -> tuple[NodeConfig, Learned, list[Clash]]:
        """What would follow from a child's word. It comes last, so that it takes no name from another."""
        learned = {other: known for other, known in self.learned.items() if other != child}
        learned[child] = {**self.learned.get(child, {}), **told}
        config, clashes = branches.overlay(self.given, learned)
        return config, branches.within(config, learned), clashes

    def keep(self, config: NodeConfig, learned: Learned) -> None:
        """Both are from `consider`. Raises OSError, and then nothing has changed."""
        if self._directory and learned != self.learned:
            branches.save(self._directory, learned)
        self.config, self.learned = config, learned
