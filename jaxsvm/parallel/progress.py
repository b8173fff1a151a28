"""Shows how far work has come: as a bar on a terminal, or as lines in a log."""

import contextlib
import contextvars
import logging
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

import tqdm
from absl import logging as absl_logging

T = TypeVar("T")

_BAR_DELAY_SECONDS, _LONGEST_SILENCE_SECONDS = 1.0, 10.0


class _Silence(logging.Filter):
  """Knows how long ago the last line was logged."""

  def __init__(self) -> None:
    super().__init__()
    self._since = time.monotonic()

  def filter(self, record: logging.LogRecord) -> bool:
    self._since = time.monotonic()
    return True

  @property
  def is_long(self) -> bool:
    return time.monotonic() - self._since >= _LONGEST_SILENCE_SECONDS


_SILENCE: contextvars.ContextVar[_Silence | None] = contextvars.ContextVar(
  "silence", default=None
)


@contextlib.contextmanager
def breaking_silences() -> Iterator[None]:
  """Lets `shown` log a line whenever nothing has been logged for ten seconds."""
  logger, silence = absl_logging.get_absl_logger(), _Silence()
  logger.addFilter(silence)
  token = _SILENCE.set(silence)
  try:
    yield
  finally:
    _SILENCE.reset(token)
    logger.removeFilter(silence)


def shown(
  items: Iterable[T], description: str, total: int | None = None, may_draw: bool = True
) -> Iterator[T]:
  """Yields the items. A terminal shows a bar once they have taken a second."""
  hidden, silence = None if may_draw else True, _SILENCE.get()
  bar = tqdm.tqdm(
    items, description, total, leave=False, delay=_BAR_DELAY_SECONDS, disable=hidden
  )
  start = time.monotonic()
  for number, item in enumerate(bar, 1):
    has_bar = not bar.disable and time.monotonic() - start > _BAR_DELAY_SECONDS
    if silence and silence.is_long and not has_bar:
      count = f"{number:,} of {bar.total:,}" if bar.total else f"{number:,}"
      absl_logging.info("Progress (%s): %s", description or "batches", count)
    yield item
