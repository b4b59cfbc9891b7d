"""Structured logs: an event with a fixed name, and its fields."""

import json
import logging
import sys
from datetime import UTC, datetime

_logger = logging.getLogger("dasdec.node")
_logger.addHandler(logging.NullHandler())  # a program that embeds datacenters decides whether it wants their logs


class Log:
    """Many datacenters may share a process, so each record names its own."""

    def __init__(self, datacenter: str) -> None:
        self._datacenter = datacenter

    @property
    def shows_debug(self) -> bool:
        return _logger.isEnabledFor(logging.DEBUG)

    @property
    def shows_info(self) -> bool:
        return _logger.isEnabledFor(logging.INFO)

    def debug(self, event: str, **fields: object) -> None:
        _logger.debug(event, extra=self._extra(fields))

    def info(self, event: str, **fields: object) -> None:
        _logger.info(event, extra=self._extra(fields))

    def warning(self, event: str, **fields: object) -> None:
        _logger.warning(event, extra=self._extra(fields))

    def error(self, event: str, cause: BaseException | None = None, **fields: object) -> None:
        _logger.error(event, exc_info=cause, extra=self._extra(fields))

    def _extra(self, fields: dict[str, object]) -> dict[str, object]:
        return {"fields": {"datacenter": self._datacenter, **fields}}


class JsonFormatter(logging.Formatter):
    """One object a line. Escaping keeps a caller's text from forging a line."""

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": record.getMessage(),
            **getattr(record, "fields", {"logger": record.name}),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


def log_to_stderr(level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("dasdec").setLevel(level.upper())
