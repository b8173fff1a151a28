"""Lhotse's cuts and recordings, as the flat objects of any other JSON manifest."""

from collections.abc import Iterator
from typing import Any

from jaxsvm.errors import InputError

Item = dict[str, Any]

_REMEDY = "save the audio as files first, with Lhotse's save_audios"


def flattened(item: Item, place: str) -> list[Item]:
  """An object for each supervision of a cut. One that is not Lhotse's stays as is."""
  if item.get("type") in ("MixedCut", "PaddingCut"):
    raise InputError(f"{place}: a {item['type']} is in no one file; {_REMEDY}")
  if {"sources", "sampling_rate"} <= item.keys():
    item = {"id": item.get("id"), "recording": item}
  recording = item.get("recording")
  if not (isinstance(recording, dict) and "sources" in recording):
    return [item]
  try:
    return list(_supervised(item, place))
  except InputError:
    raise
  except (AttributeError, LookupError, TypeError, ValueError) as error:
    raise InputError(f"{place}: not a cut as Lhotse writes it ({error!r})") from None


def _supervised(cut: Item, place: str) -> Iterator[Item]:
  for transform in cut["recording"].get("transforms") or ():
    if transform["name"] != "Resample":
      raise InputError(f"{place}: needs the transform {transform['name']}; {_REMEDY}")
  parts = cut.get("supervisions") or [{}]
  for part in parts:
    stated = cut | part
    path, channel = _source(cut["recording"]["sources"], stated.get("channel"), place)
    yield {
      "id": part.get("id") if parts[1:] else cut.get("id"),
      "path": path,
      # A supervision's start counts from its cut's.
      "offset": round(cut.get("start", 0) + part.get("start", 0), 8),
      "duration": stated.get("duration"),
      "text": part.get("text"),
      "speaker": part.get("speaker"),
      "audio_channel": channel,
    }


def _source(
  sources: list[Item], channels: int | list[int] | None, place: str
) -> tuple[str, int | None]:
  """The file that has a recording's channels, and which it is there; None for all."""
  if channels is None:
    channels = [x for source in sources for x in source.get("channels", ())]
  wanted = {channels} if isinstance(channels, int) else set(channels)
  for source in sources:
    if (kind := source.get("type", "file")) != "file":
      raise InputError(f"{place}: its source is of type {kind!r}, no file; {_REMEDY}")
    held = source.get("channels", list(wanted))
    if wanted == set(held):
      return source["source"], None
    if len(wanted) == 1 and wanted < set(held):
      return source["source"], held.index(*wanted)
  raise InputError(
    f"{place}: the channels {sorted(wanted)} are neither one nor all of a file's"
  )
