"""Which configuration a datacenter runs, and why it has not taken a newer one."""

from collections.abc import Iterator

from dasdec.node.telemetry.logs import Log
from dasdec.node.telemetry.metrics import Reading


class ConfigStatus:
    def __init__(self, digest: str, log: Log) -> None:
        self._log = log
        self.digest = digest
        self.refused_digest = self.refusal = ""

    def take(self, digest: str) -> None:
        self.digest, self.refused_digest, self.refusal = digest, "", ""

    def refuse(self, reason: str, digest: str) -> None:
        if (self.refused_digest, self.refusal) != (digest, reason):
            self._log.warning("configuration refused", error=reason, running=self.digest)
            self.refused_digest, self.refusal = digest, reason

    def readings(self) -> Iterator[Reading]:
        yield "config_refused", {}, bool(self.refusal)
