"""Structured logs on stderr: JSON, or plain lines on a terminal."""

import sys
from typing import Any


# structlog imports rich if it can, which would cost every daemon time and memory.
_hides_rich = "rich" not in sys.modules
if _hides_rich:
    sys.modules["rich"] = None  # type: ignore[assignment]
import structlog  # noqa: E402

if _hides_rich:
    del sys.modules["rich"]

log: structlog.typing.FilteringBoundLogger = structlog.get_logger()


def configure_logs(level: str, log_format: str, **context: str) -> None:
    def add_context(_logger: Any, _method: str, event: Any) -> Any:
        return context | event

    processors: list[Any] = [
        add_context,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
        structlog.processors.format_exc_info,
    ]
    if log_format == "json" or (log_format == "auto" and not sys.stderr.isatty()):
        processors.append(structlog.processors.JSONRenderer())
    else:
        processors.append(structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty(), pad_event_to=0))
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )
