"""Counts word errors as sclite does, and compares two systems.

jaxsvm score --ref=test.tsv --hyp=svm.txt [--baseline=ml.txt] [--json]

If the hypotheses have confidences, their quality is reported too. If both sides are
TextGrids or folders of them, so are the errors of word and phone boundaries.
"""

import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from absl import flags, logging

from jaxsvm.data.references import (
  is_corpus,
  lacks_ids,
  read_alignments,
  read_parallel,
  read_references,
  read_speakers,
)
from jaxsvm.errors import InputError
from jaxsvm.formats.text import quietly, some_of
from jaxsvm.formats.transcripts import Tiers, match_ids
from jaxsvm.formats.words import Transcript, first_variant, id_from_path
from jaxsvm.report import boundaries, confidences, errors, scoring
from jaxsvm.report.significance import Interval

_SUMMARY = (
  "{rate} {wer:.2f}%: {words} {units}, {substitutions} substitutions, "
  "{deletions} deletions, {insertions} insertions; "
  "{wrong_utterances} of {utterances} utterances wrong"
)
_CONFIDENCES = (
  "NCE {nce:.3f}, area under the ROC curve {auc:.3f}, equal error {eer:.1f}%"
)
_BOUNDARIES = (
  "{kind} boundaries: mean error {mean_ms:.1f} ms, median {median_ms:.1f} ms; "
  "{within_10_ms:.1f}% within 10 ms, {within_20_ms:.1f}% within 20 ms, "
  "{within_50_ms:.1f}% within 50 ms; {edges} edges"
)
_KINDS = "word", "phone"


def define_flags(values: flags.FlagValues) -> None:
  here: dict[str, Any] = {"flag_values": values}
  flags.DEFINE_string(
    "ref", None, "True transcripts, or a corpus.", required=True, **here
  )
  flags.DEFINE_string("hyp", None, "Recognised transcripts.", required=True, **here)
  flags.DEFINE_string("baseline", None, "Another system's, to compare with.", **here)
  flags.DEFINE_string(
    "transcripts", None, "As for train, if --ref is a corpus.", **here
  )
  flags.DEFINE_string("speakers", None, "An utt2spk file, if --ref has none.", **here)
  flags.DEFINE_enum(
    "resample",
    None,
    ["speakers", "utterances"],
    "What the interval is drawn over. Default: speakers, if two or more are known.",
    **here,
  )
  flags.DEFINE_bool("json", False, "Print one JSON object.", **here)
  flags.DEFINE_bool("alignments", False, "Show each utterance with errors.", **here)
  flags.DEFINE_integer("confusions", 0, "Show this many commonest errors.", 0, **here)
  flags.DEFINE_bool("case_sensitive", False, "Tell upper from lower case.", **here)
  flags.DEFINE_list("ignore", [], "Words to drop from both sides.", **here)
  flags.DEFINE_list("keywords", [], "Score these words alone.", **here)
  flags.DEFINE_string("plot", None, "A picture of the confidences' quality.", **here)
  flags.DEFINE_bool(
    "normalise", False, "Drop punctuation and noise marks, and read numerals.", **here
  )
  flags.DEFINE_alias("normalize", "normalise", values)
  flags.DEFINE_bool("lines", False, "The files have no ids: pair their lines.", **here)
  flags.DEFINE_bool("characters", False, "Count characters, not words.", **here)


def _read(
  path: str, ids: Sequence[str], source: str | None = None
) -> tuple[dict[str, Transcript], dict[str, str]]:
  """Transcripts and speakers by id, with a warning if there seem to be no ids."""
  if not (source or is_corpus(path)) and lacks_ids(path):
    logging.warning(
      "%s: its ids look like words; if each line is just a sentence, add --lines", path
    )
  return read_references(path, source, ids, pauses=False)


def _ids(path: str) -> list[str]:
  """The ids of a file that can be read alone. They settle how another is read."""
  try:
    with quietly():
      return list(read_references(path).transcripts)
  except InputError:
    return []


def _alignments(paths: Sequence[str]) -> list[dict[str, Tiers]]:
  """Each side's timed tiers, if the hypotheses have any. Files pair by any names."""
  stem = "" if any(map(os.path.isdir, paths)) else id_from_path(paths[0])
  found = [read_alignments(x, stem) for x in paths[1:]]
  return [read_alignments(paths[0], stem) if any(found) else {}, *found]


def _sides(
  paths: Sequence[str], source: str | None, timed: Sequence[dict[str, Tiers]]
) -> list[tuple[dict[str, Transcript], dict[str, str]]]:
  """Each side's words. TextGrids whose ids clash or differ go by those of `timed`."""
  can_pair = not source and all(match_ids(timed[0], x) for x in timed[1:])
  try:
    sides = [_read(paths[0], _ids(paths[1]), source)]
    sides += [_read(path, list(sides[0][0])) for path in paths[1:]]
    if not can_pair or match_ids(sides[0][0], sides[1][0]):
      return sides
  except InputError:
    if not can_pair:
      raise

  def words(tiers: Tiers) -> Transcript:
    said = (x for x in first_variant(tiers.words) if boundaries.spoken([x]))
    return tuple(x._replace(word=word) for x in said for word in x.word.split())

  return [({key: words(x) for key, x in side.items()}, {}) for side in timed]


def _boundaries(
  true: Mapping[str, Tiers], found: Mapping[str, Tiers]
) -> dict[str, Any]:
  """Sums up the errors of each kind of tier that both sides have."""
  pairs = [(true[x], found[y]) for x, y in match_ids(true, found).items()]
  report: dict[str, Any] = {}
  for kind in _KINDS if pairs else ():
    tiers = [[first_variant(getattr(x, f"{kind}s")) for x in pair] for pair in pairs]
    summary = boundaries.summary(np.vstack([boundaries.edge_errors(*x) for x in tiers]))
    report |= {f"{kind}_boundaries": summary._asdict()} if summary.edges else {}
  return report


def _boundary_lines(report: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
  for kind in _KINDS:
    if summary := report.get(f"{kind}_boundaries"):
      yield _BOUNDARIES.format(kind=(prefix + kind).capitalize(), **summary)


def run(values: flags.FlagValues) -> None:
  paths = [values.ref, values.hyp, *filter(None, [values.baseline])]
  timed = _alignments(paths)
  if values.lines:
    sides = [(x, dict[str, str]()) for x in read_parallel(paths)]
  else:
    sides = _sides(paths, values.transcripts, timed)
  references, speakers = sides[0]
  if not references:
    raise InputError(f"{values.ref}: has no transcripts")

  def score(side: int) -> scoring.Scores:
    return scoring.score(
      references,
      sides[side][0],
      name=paths[side],
      case_sensitive=values.case_sensitive,
      ignore=values.ignore,
      normalise=values.normalise,
      characters=values.characters,
      keywords=values.keywords,
    )

  scores = score(1)
  for hint in scoring.hints(scores, values.normalise, values.characters):
    logging.warning("%s", hint)
  report: dict[str, Any] = _summary(scores) | _boundaries(timed[0], timed[1])
  systems = {values.hyp: scores}
  if values.baseline:
    systems[values.baseline] = baseline = score(2)
    report |= _comparison(baseline, scores, speakers, values)
    report["baseline"] |= _boundaries(timed[0], timed[2])
  if values.plot:
    _plot(systems, values.plot)
  if values.confusions:
    commonest = errors.confusions(scores.alignments.values()).most_common()
    report["confusions"] = [
      {**pair._asdict(), "count": count}
      for pair, count in commonest[: values.confusions]
    ]
  if values.alignments:
    report["alignments"] = {
      key: pairs
      for key, pairs in scores.alignments.items()
      if errors.count_pairs(pairs).errors
    }
  if values.json:
    return print(json.dumps(report))
  lines = [*_lines(report, values.characters), *_boundary_lines(report)]
  lines += _boundary_lines(report.get("baseline", {}), "baseline ")
  print("\n".join(lines))


def _summary(scores: scoring.Scores) -> dict[str, Any]:
  quality = confidences.summary(scores.judged) if scores.judged else {}
  return {**scoring.summary(scores), **quality}


def _plot(systems: Mapping[str, scoring.Scores], path: str) -> None:
  from jaxsvm.report import plots  # Matplotlib is slow to import.

  if not (judged := {name: x.judged for name, x in systems.items() if x.judged}):
    raise InputError(
      f"{min(systems)}: has no confidences to draw; decode to a .ctm file"
    )
  plots.save(plots.both(judged), path)


def _comparison(
  baseline: scoring.Scores,
  scores: scoring.Scores,
  speakers: Mapping[str, str],
  values: flags.FlagValues,
) -> dict[str, Any]:
  if values.speakers:
    speakers = read_speakers(values.speakers)
    if absent := [key for key in scores.alignments if key not in speakers]:
      raise InputError(f"{values.speakers}: has no speaker for {some_of(absent)}")
  several = len({speakers[key] for key in scores.alignments if key in speakers}) > 1
  unit = values.resample or ("speakers" if several else "utterances")
  if unit == "speakers" and not several:
    raise InputError(f"{values.ref}: names under two speakers; give --speakers=FILE")
  comparison = scoring.compare(baseline, scores, speakers if unit == "speakers" else {})
  return {
    "baseline": _summary(baseline),
    "difference": _without_nan(comparison.difference),
    "relative_gain": _without_nan(comparison.relative_gain),
    "resampled": unit,
    "groups": comparison.groups,
  }


def _without_nan(interval: Interval) -> dict[str, float | None]:
  return {k: None if math.isnan(v) else v for k, v in interval._asdict().items()}


def _lines(report: Mapping[str, Any], characters: bool) -> Iterator[str]:
  rate, units = ("CER", "characters") if characters else ("WER", "words")
  for key, pairs in report.get("alignments", {}).items():
    yield key
    yield from scoring.format_alignment(pairs)
  for row in report.get("confusions", []):
    yield f"{row['count']:5d}  {row['reference'] or '*'} -> {row['hypothesis'] or '*'}"
  yield _SUMMARY.format(rate=rate, units=units, **report)
  if report.get("nce") is not None:
    yield _CONFIDENCES.format_map(report)
  if "baseline" not in report:
    return
  yield f"Baseline {_SUMMARY.format(rate=rate, units=units, **report['baseline'])}"
  if report["baseline"].get("nce") is not None:
    yield f"Baseline {_CONFIDENCES.format_map(report['baseline'])}"
  if report["groups"] < 2:
    yield "One utterance gives no interval."
    return
  difference, gain = (Interval(**report[k]) for k in ("difference", "relative_gain"))
  yield (
    f"Gain {difference} points, or {gain} percent "
    f"(95% intervals over {report['groups']} {report['resampled']})"
  )
