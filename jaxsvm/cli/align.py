"""Finds the times of known words and their phones, in recordings of any length.

  jaxsvm align --data=DATA --output=FILE [--model=MODEL] [--phones=FILE] [--fits=FILE]
               [--segments=DIR] [--plot=FILE] [--lexicon=FILE] [--vts]

Without --model, the speech is taken to be English. Sound that the text leaves out is
skipped. Transcripts that fit badly, or not at all, are listed.
"""

import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence

from absl import flags, logging

from jaxsvm.cli import common
from jaxsvm.data import timelines
from jaxsvm.data.corpus import Corpus, Utterance, load_audio, write_kaldi_folder
from jaxsvm.errors import InputError, naming
from jaxsvm.formats import files, subtitles, table, textgrid, transcripts
from jaxsvm.formats.text import quoted, some_of
from jaxsvm.formats.words import TimedWord, within
from jaxsvm.parallel import runner
from jaxsvm.systems import aligner, english, recognition, vocabulary
from jaxsvm.systems.aligner import Alignment, Piece
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import fit

_LONGEST_PICTURE = 12.0  # Seconds.


def define_flags(values: flags.FlagValues) -> None:
  common.define_paths(
    values,
    True,
    data=common.DATA,
    output="A .TextGrid, .srt, .vtt, .ctm or .mlf file, or a folder/ for TextGrids.",
  )
  common.define_paths(
    values,
    False,
    model="The model file; by default, the English one that comes with jaxsvm.",
    phones="A .ctm or .mlf file for the times of the phones.",
    fits="A .tsv or .csv table of how well each transcript fits, the worst first.",
    segments="A folder for a corpus of the recordings, cut at their pauses.",
    plot="A picture of one alignment over its spectrogram.",
    plot_id="The utterance to draw; by default the one that fits worst.",
    lexicon=common.LEXICON,
    encoder=common.MOVED_ENCODER,
  )
  flags.DEFINE_float(
    "plot_start", None, "The second at which to start it.", 0, flag_values=values
  )
  flags.DEFINE_bool(
    "gaps", None, "Let text and speech each lack parts; by default, past 45 s.", values
  )
  flags.DEFINE_bool(
    "verbatim", None, "Take punctuation as part of words; as the model does.", values
  )
  flags.DEFINE_enum(
    "grids",
    None,
    ["recordings", "utterances"],
    "What a TextGrid spans. By default recordings, but for segments that a list names.",
    values,
  )
  flags.DEFINE_bool(
    "confidences",
    None,
    "Score each word and phone. On, except for a model of format 1 or 2.",
    values,
  )
  common.define_transcripts_flag(values)
  common.define_vts_flags(values)
  common.define_corpus_flags(values)


def _check_requests(values: flags.FlagValues, corpus: Corpus) -> None:
  """Refuses flags that cannot be met, before the work is done."""
  timelines.check_subtitles(values.output, corpus)
  if values.grids and not transcripts.is_for_textgrids(values.output):
    raise InputError("--grids goes with an --output that is a .TextGrid or a folder/")
  if values.grids == "recordings" and not _holds_recordings(values.output, corpus):
    raise InputError(f"{values.output}: is one file; several recordings need a folder/")
  if values.plot:
    from jaxsvm.report import plots  # Matplotlib is slow to import.

    plots.check_ending(values.plot)
  elif values.plot_id or values.plot_start is not None:
    raise InputError("--plot_id and --plot_start go with --plot")
  if values.plot_id and all(x.id != values.plot_id for x in corpus):
    raise InputError(f"{corpus.name}: has no utterance {quoted(values.plot_id)}")
  if (values.plot or values.segments) and not all(x.has_audio for x in corpus):
    raise InputError(f"{corpus.name}: holds features; --plot and --segments need audio")
  if values.segments and os.path.exists(values.segments):
    if not os.path.isdir(values.segments):
      raise InputError(f"{values.segments}: is a file, and a folder is needed")
    home = values.data if os.path.isdir(values.data) else os.path.dirname(values.data)
    if os.path.samefile(values.segments, home or "."):
      raise InputError(f"{values.segments}: holds --data; use an empty folder")


def run(values: flags.FlagValues) -> None:
  if not files.is_folder(values.output):
    common.check_output(values.output)
  for path in filter(None, (values.phones, values.fits, values.plot)):
    common.check_output(path)
  corpus = common.start(values)
  _check_requests(values, corpus)
  name = values.model or english.model_path()
  model = common.with_lexicon(values, common.load_model(values, name))
  if values.phones and not model.inventory.has_phones:
    raise InputError(
      f"{values.model}: has whole words and no phones; train with --lexicon"
    )
  speech = common.speech_for(values, corpus, model)
  model = model.for_frames_of(speech)
  model = vocabulary.with_verbatim(model, values.verbatim, speech)
  with naming(corpus.name):
    if not values.model:
      model = english.retrained(model, speech)
    aligned = aligner.force_align(model, speech, values.gaps)
  if not runner.is_writer():
    return
  results = {x.id: y for x, y in zip(speech, aligned) if x.words is not None}
  _report(results)
  scores = values.confidences
  scores = model.trained_in_format > 2 if scores is None else scores
  _write_words(values, corpus, model, results, scores)
  if values.phones:
    transcripts.write_phones(
      values.phones, _tiers(values.phones, model, results, scores)
    )
  if values.fits:
    _write_fits(values.fits, results, scores)
  if values.segments:
    write_kaldi_folder(values.segments, _segments(corpus, results))
  if values.plot:
    _plot(values, corpus, results)


def _tiers(
  path: str, model: Model, results: Mapping[str, Alignment], scores: bool
) -> dict[str, transcripts.Tiers]:
  """The words and phones that were aligned, as the format of `path` takes them."""
  ending = files.ending(path)
  scores = scores and (ending == ".ctm" or transcripts.is_for_textgrids(path))

  def tier(items: list[TimedWord]) -> list[TimedWord]:
    items = recognition.on_frame_grid(model, items) if ending == ".mlf" else items
    return items if scores else [x._replace(confidence=None) for x in items]

  return {
    name: transcripts.Tiers(tier(x.words), tier(x.phones), x.seconds)
    for name, x in results.items()
    if x.pieces
  }


def _write_words(
  values: flags.FlagValues,
  corpus: Corpus,
  model: Model,
  results: Mapping[str, Alignment],
  scores: bool,
) -> None:
  path, timed = values.output, _tiers(values.output, model, results, scores)
  if model.trained_in_format == 1:
    timed = {name: x._replace(phones=()) for name, x in timed.items()}
  if not transcripts.is_for_textgrids(path):
    if files.ending(path) in subtitles.ENDINGS:
      return timelines.write_subtitles(path, corpus, timed)
    return transcripts.write_words(path, timed)
  if (values.grids or _usual_grids(path, corpus, model)) == "recordings":
    return timelines.write_textgrids(path, corpus, timed, scores)
  textgrid.write_textgrids(path, timelines.with_lengths(corpus, timed), scores)
  if not values.grids and any(x.start is not None for x in corpus):
    logging.info(
      "Each segment's times start at 0; --grids=recordings lays them over the audio"
    )


def _holds_recordings(path: str, corpus: Corpus) -> bool:
  return files.is_folder(path) or len(timelines.by_recording(corpus)) == 1


def _usual_grids(path: str, corpus: Corpus, model: Model) -> str:
  """Recordings, unless a script may look for the ids that the releases wrote.

  Those are the files of the utterances that a list names, and an old model's tiers.
  """
  if model.trained_in_format == 1 or not _holds_recordings(path, corpus):
    return "utterances"
  is_cut = any(x.transcript and x.start is not None for x in corpus)
  if files.is_folder(path):
    is_usual = is_cut or all(x.transcript for x in corpus if x.words is not None)
  else:
    is_usual = is_cut or model.trained_in_format > 2
  return "recordings" if is_usual else "utterances"


def _report(results: Mapping[str, Alignment]) -> None:
  for name, result in results.items():
    if result.pieces and result.unsaid:
      logging.warning(
        "%s: %d words were not found in the audio, and are left out: %s",
        *(name, sum(map(len, result.unsaid))),
        some_of([" ".join(x) for x in result.unsaid]),
      )
    if result.pieces and result.untranscribed:
      logging.warning(
        "%s: the transcript lacks %.1f s of speech or noise, at %s",
        *(name, sum(end - start for start, end in result.untranscribed)),
        some_of([f"{start:.1f}-{end:.1f} s" for start, end in result.untranscribed]),
      )
  fit.warn_of_suspects(_fits(results))


def _pieces(results: Mapping[str, Alignment]) -> Iterator[tuple[str, str, Piece]]:
  """Yields each piece with its id and utterance. What did not align is a bad piece."""
  for name, result in results.items():
    pieces = result.pieces or [Piece(0, result.seconds, (), result.fit)]
    for key, piece in zip(aligner.piece_ids(name, len(pieces)), pieces):
      yield key, name, piece


def _fits(results: Mapping[str, Alignment]) -> dict[str, float]:
  return {k: fit.tempered(x.fit, x.end - x.start) for k, _, x in _pieces(results)}


def _write_fits(path: str, results: Mapping[str, Alignment], scores: bool) -> None:
  header, rows = ["id", "fit", "utterance", "start", "end"], []
  header += ["words", "word_scores", "phones", "phone_scores"] * scores
  for key, name, piece in sorted(_pieces(results), key=lambda x: x[2].fit):
    row = [key, round(piece.fit, 3), name, round(piece.start, 3), round(piece.end, 3)]
    for tier in (results[name].words, results[name].phones) * scores:
      row += _scored(tier, piece)
    rows.append(row)
  table.write_table(path, header, rows)


def _scored(tier: Sequence[TimedWord], piece: Piece) -> list[str]:
  """The names and the scores of the items whose middles lie in a piece."""
  items = within(tier, piece.start, piece.end)
  values = ("nan" if x.confidence is None else f"{x.confidence:.2f}" for x in items)
  return [" ".join(x.word for x in items), " ".join(values)]


def _segments(corpus: Corpus, results: Mapping[str, Alignment]) -> list[Utterance]:
  """Makes each piece an utterance of its recording, unless it fits badly."""
  bad, wholes = set(fit.suspects(_fits(results))), {x.id: x for x in corpus}
  segments = [
    dataclasses.replace(
      wholes[name].part(piece.start, piece.end), id=key, words=piece.words
    )
    for key, name, piece in _pieces(results)
    if key not in bad
  ]
  if not segments:
    raise InputError(f"{corpus.name}: no piece fits well enough for --segments")
  return segments


def _plot(
  values: flags.FlagValues, corpus: Corpus, results: Mapping[str, Alignment]
) -> None:
  """Draws the start of the piece that fits worst, unless the flags say otherwise."""
  from jaxsvm.report import plots

  pieces = [
    (piece.fit, name, piece.start)
    for name, result in results.items()
    for piece in result.pieces
    if values.plot_id in (None, name)
  ]
  if not pieces:
    raise InputError(f"{values.plot_id}: could not be aligned, so it cannot be drawn")
  _, name, start = min(pieces)
  start = start if values.plot_start is None else values.plot_start
  result, utterance = results[name], next(x for x in corpus if x.id == name)
  if start >= result.seconds:
    raise InputError(f"--plot_start: {name} lasts only {result.seconds:.1f} s")
  end = min(start + _LONGEST_PICTURE, result.seconds)
  audio = load_audio(utterance.part(start, end))
  words, phones = (
    [x for x in tier if start < (x.start + x.end) / 2 < end]
    for tier in (result.words, result.phones)
  )
  title = f"{name}, fit {result.fit:.2f}"
  plots.save(
    plots.alignment(*audio, words, phones=phones, start=start, title=title), values.plot
  )
