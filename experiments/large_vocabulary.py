"""The methods on `books`, the pruned search's errors, and speed beside PocketSphinx.

  python -m experiments.large_vocabulary --tasks=tasks --work=work [--methods=mmi]
                                         [--only=methods,speed]

Features and training lattices are kept in WORK/cache, and all the methods share them.
"""

import dataclasses
import functools
import itertools
import os
import pathlib
import tempfile
import time
from collections.abc import Sequence

import numpy as np
from absl import flags, logging

from experiments import common
from experiments.benchmarks import commands, timing
from jaxsvm.data.corpus import Corpus, load_audio, write_manifest
from jaxsvm.data.speech import Speech, load_speech
from jaxsvm.errors import InputError
from jaxsvm.formats.arpa import read_arpa
from jaxsvm.formats.dictionary import read_dictionary
from jaxsvm.formats.transcripts import read_words
from jaxsvm.frontend import FrontEnd
from jaxsvm.language.ngram import NGram
from jaxsvm.systems import (
  adaptation,
  stacking,
  storage,
  training,
  tuning,
)
from jaxsvm.systems.job import Job
from jaxsvm.systems.methods.discriminative import training as discriminative
from jaxsvm.systems.methods.discriminative.training import RescoredDev, Trainer
from jaxsvm.systems.methods.options import (
  CRITERIA,
  DiscriminativeOptions,
)
from jaxsvm.systems.ml import MlOptions
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import decoding, lattice_rules
from jaxsvm.systems.training_lattices import kept_in, training_lattices

METHODS = (
  *("mmi", "mce", "sme_u", "sme_uc", "sme_f", "sme_fc"),
  *("confusion", "structured", "deep", "best"),
)
_RULES = ("map", "consensus", "smbr")
_FRONT_END = FrontEnd(normalisation="speaker")
# PocketSphinx and the exact search take every so many utterances.
_PEER_STEP, _BEAM_STEP = 10, 6
_BEAMS = ((11.0, 3000), (13.0, 3000), (16.0, 8000))


class Books:
  """The task's data and models, each made when it is first needed."""

  def __init__(self, space: common.Workspace) -> None:
    self.space, self.folder = space, space.tasks / "books"
    self.cache = space.work / "cache"

  @functools.cache  # noqa: B019
  def speech(self, split: str) -> Speech:
    corpus, size = self.space.corpus("books", split), _FRONT_END.dimension
    return load_speech(corpus, _FRONT_END, dimension=size, cache=self.cache)

  @functools.cache  # noqa: B019
  def adapted(self, split: str) -> Speech:
    """To the ML model, whose transforms every method keeps."""
    return adaptation.adapt(self.ml, self.speech(split), transcribed=split == "train")

  @functools.cached_property
  def ml(self) -> Model:
    """What `jaxsvm train` makes with no other flag, from a cold start."""

    def train() -> Model:
      folder, path = self.folder, self.space.work / "books.model"
      data = f"--data={folder}/train", f"--dev={folder}/dev", f"--model={path}"
      words = f"--lexicon={folder}/books.dic", f"--lm={folder}/5k.arpa.gz"
      with tempfile.TemporaryDirectory() as cache:
        _, seconds, peak = commands.measure(
          ["train", "--method=ml", *data, *words], cache
        )
      header = "Command", "Processor minutes", "Peak GB"
      row = ["`train --method=ml`", f"{seconds / 60:.1f}", f"{peak:.1f}"]
      self.space.report("books-training", common.table(header, [row]))
      return storage.load_model(path)

    return self.space.stage("books-ml", train)

  @functools.cached_property
  def _margin_training(self) -> tuple[Job, Trainer]:
    job = common.job(self.ml, self.adapted("train"), self.adapted("dev"))
    return job, Trainer(job.parts, DiscriminativeOptions().training_beam)

  def trained(self, method: str) -> Model:
    """A method with its default options, from the ML model."""

    def train() -> Model:
      if method in CRITERIA:
        options = DiscriminativeOptions(method)
        return discriminative.train_on(*self._margin_training, options)
      speech, dev = self.speech("train"), self.speech("dev")
      return training.train(speech, method, dev=dev, init=self.ml, calibrate=False)

    return self.space.stage(f"books-{method}", train)


def _rule_errors(books: Books) -> tuple[np.ndarray, ...]:
  """The ML model's test errors by each of `_RULES`."""
  test = books.adapted("test")
  chunks = training_lattices(books.ml, test, align=False)
  lattices = {x.recording.id: x.lattice for x in itertools.chain(*chunks)}

  def words(name: str, rule: lattice_rules.Rule) -> list[str]:
    if name not in lattices:
      return []
    return [x.word for x in lattice_rules.transcribe(lattices[name], rule, False)]

  rules = map(lattice_rules.Rule, _RULES)
  return tuple(tuning.word_errors(test, [words(x.id, y) for x in test]) for y in rules)


def methods(books: Books, names: Sequence[str]) -> None:
  """The criteria rescore the ML model's lattices; `sme_fc` also searches afresh."""
  space, test = books.space, books.adapted("test")
  rescored = functools.cache(lambda: RescoredDev(books.ml, test))

  def errors(name: str, afresh: bool) -> np.ndarray:
    model = books.trained(name)
    if not afresh:
      return rescored().counter(model)(**tuning.search_grid(model)[1])
    return tuning.decoded_errors(model, test, stacking.decode(model, test))

  systems = {f"`{name}`": (name, name not in CRITERIA) for name in names}
  if "sme_fc" in names:
    systems["`sme_fc`, searching afresh"] = "sme_fc", True
  with kept_in(books.cache):
    baseline, *by_rule = space.stage("books-ml-errors", lambda: _rule_errors(books))
    found = {f"`ml`, `--rule={x}`": y for x, y in zip(_RULES[1:], by_rule)}
    for title, (name, afresh) in systems.items():
      count = functools.partial(errors, name, afresh)
      found[title] = space.stage(f"books-{name}-{afresh}-errors", count)
  rows = [["`ml`", common.wer(test, baseline), ""]]
  for title, counts in found.items():
    rows.append([title, common.wer(test, counts), common.gain(test, baseline, counts)])
  header = "System", "WER %", "Errors removed (95% interval)"
  space.report("books-methods", common.table(header, rows))


def _dev_errors(books: Books, model: Model) -> np.ndarray:
  return common.errors(model, books.speech("dev"))


def features(books: Books) -> None:
  """Dev errors without each of the parts that large ML systems add."""

  def unprojected() -> np.ndarray:
    model = training.train(
      books.speech("train"),
      "ml",
      dev=books.speech("dev"),
      front_end=_FRONT_END,
      lexicon=read_dictionary(books.folder / "books.dic"),
      language=books.ml.language,
      hmm_options=MlOptions(splice=0),
      calibrate=False,
    )
    return _dev_errors(books, model)

  def equally_likely() -> np.ndarray:
    inventory = dataclasses.replace(books.ml.inventory, log_priors=None)
    model = books.ml.replace(inventory=inventory)
    return _dev_errors(books, tuning.tune_search(model, books.adapted("dev")))

  systems = {
    "`ml`": lambda: _dev_errors(books, books.ml),
    "No pronunciation probabilities": equally_likely,
    "No LDA or MLLT": unprojected,
  }
  found = {
    x: books.space.stage(f"books-part{i}", systems[x]) for i, x in enumerate(systems)
  }
  dev = books.speech("dev")
  rows = [
    [x, common.wer(dev, y), common.gain(dev, found["`ml`"], y)]
    for x, y in found.items()
  ]
  header = "System", "Dev WER %", "Errors removed (95% interval)"
  books.space.report("books-features", common.table(header, rows))


def exact(books: Books) -> None:
  """The two searches under the bigram of `5k`, all of which the exact one applies."""
  language, dev = books.ml.language, books.adapted("dev")[::_BEAM_STEP]
  assert language is not None
  bigram = NGram.from_tables(language.words, language.tables()[:2])
  model, rows, best = books.ml.replace(language=bigram), [], None
  for name, is_exact in ("Exact, in JAX", True), ("Pruned, in Numba", False):
    searcher = model.with_search(exact=is_exact)
    decoding.first_pass(searcher, [min(dev, key=lambda x: len(x.features))])
    start = time.process_time()
    decoded = decoding.first_pass(searcher, dev)
    seconds = f"{time.process_time() - start:.0f}"
    words = [model.words(x.segments) for x in decoded]
    best = best or words
    same = f"{sum(x == y for x, y in zip(words, best))} of {len(dev)}"
    rows.append([name, common.wer(dev, tuning.word_errors(dev, words)), same, seconds])
  header = "Search", "WER %", "Utterances as in the exact search", "Processor s"
  books.space.report("books-exact", common.table(header, rows))


def beams(books: Books) -> None:
  """Dev errors as the beam widens, towards those of an exact search."""
  dev, rows = books.adapted("dev"), []
  for beam, active in _BEAMS:
    model = books.ml.with_search(search_beam=beam, max_active=active)
    start = time.process_time()
    errors = tuning.decoded_errors(model, dev, decoding.first_pass(model, dev))
    seconds = f"{time.process_time() - start:.0f}"
    rows.append([f"{beam:g}", f"{active:,}", common.wer(dev, errors), seconds])
  header = "`--search_beam`", "`--max_active`", "WER %", "Processor s"
  books.space.report("books-beams", common.table(header, rows))


def vocabularies(books: Books) -> None:
  """The time of the last pass under `20k`, with its commonest words alone and all."""
  language, inventory = read_arpa(books.folder / "20k.arpa.gz"), books.ml.inventory
  known, dev = (
    language.shared_indices(inventory.words),
    books.adapted("dev")[::_BEAM_STEP],
  )
  unigram = np.where(known < 0, -np.inf, language.log_probability[1 + known])
  rank, rows = np.r_[(-unigram).argsort().argsort(), 0], []
  for size in (2_000, 20_000):
    kept = tuple(x for x in inventory.pronunciations if rank[x.word] < size)
    fewer = dataclasses.replace(inventory, pronunciations=kept, log_priors=None)
    model, start = (
      books.ml.replace(inventory=fewer, language=language),
      time.process_time(),
    )
    decoding.first_pass(model, dev)
    rows.append([f"{size:,}", f"{time.process_time() - start:.1f}"])
  books.space.report("books-vocabularies", common.table(("Words", "Processor s"), rows))


def _ours(books: Books, corpus: Corpus, lm: pathlib.Path) -> list[Sequence[str]]:
  model, data, output = (
    books.space.work / f"books.{x}" for x in ("model", "csv", "txt")
  )
  write_manifest(data, corpus)
  paths = f"--data={data}", f"--model={model}", f"--lm={lm}", f"--output={output}"
  timing.output_of("jaxsvm", ["decode", *paths])
  words = read_words(output)
  return [words[x.id] for x in corpus]


def _theirs(books: Books, corpus: Corpus, lm: pathlib.Path) -> list[Sequence[str]]:
  import pocketsphinx

  dictionary = str(books.folder / "books.dic")
  peer = pocketsphinx.Decoder(dict=dictionary, lm=str(lm), loglevel="FATAL")
  hypotheses: list[Sequence[str]] = []
  for utterance in corpus:
    samples = (32767 * load_audio(utterance)[0].clip(-1, 1)).astype("<i2")
    peer.start_utt()
    peer.process_raw(samples.tobytes(), full_utt=True)
    peer.end_utt()
    hypotheses.append(peer.hyp().hypstr.split() if peer.hyp() else [])
  return hypotheses


def speed(books: Books, size: str = "20k") -> None:
  """Both recognisers from audio to words. Ours also does all the other utterances."""
  corpus, test, rows = books.space.corpus("books", "test"), books.speech("test"), []
  storage.save_model(books.space.work / "books.model", books.ml)
  decoders = ("jaxsvm", _ours, 1), ("PocketSphinx", _theirs, _PEER_STEP)
  for name, decode, step in decoders:
    part, start = Corpus(corpus.name, corpus.utterances[::step]), sum(os.times()[:4])
    hypotheses = decode(books, part, books.folder / f"{size}.arpa.gz")
    seconds, speech = sum(os.times()[:4]) - start, test[::step]
    errors = tuning.word_errors(speech, hypotheses)
    heard = sum(len(x.features) for x in speech) * books.ml.frame_seconds
    shared = common.wer(test[::_PEER_STEP], errors[:: _PEER_STEP // step])
    whole = common.wer(test, errors) if step == 1 else ""
    rows.append([name, f"`{size}`", whole, shared, f"{heard / seconds:.1f}"])
    logging.info("%s took %.0f processor seconds", name, seconds)
  header = "Decoder", "LM", "WER %", "On every tenth utterance", "Times real time"
  books.space.report("books-speed", common.table(header, rows))


_MEASURES = features, exact, beams, vocabularies, speed
TABLES = ("methods", *(x.__name__ for x in _MEASURES))


def run(
  space: common.Workspace, names: Sequence[str] = METHODS, only: Sequence[str] = TABLES
) -> None:
  if unknown := sorted({*names} - {*METHODS} | {*only} - {*TABLES}):
    raise InputError(f"no method or table {unknown[0]!r}")
  books = Books(space)
  if "methods" in only:
    methods(books, names)
  for measure in _MEASURES:
    if measure.__name__ in only:
      measure(books)


if __name__ == "__main__":
  _METHODS = flags.DEFINE_list("methods", list(METHODS), "Those to compare with ML.")
  _ONLY = flags.DEFINE_list("only", list(TABLES), "The tables to make.")
  common.main(lambda space: run(space, _METHODS.value, _ONLY.value))
