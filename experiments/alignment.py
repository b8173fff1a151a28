"""The aligner's word times and scores, other sound, and recordings of hours.

  python -m experiments.alignment --tasks=tasks --work=work [--parts=word_times]

Each long recording is aligned by the command line, in a process of its own.
"""

import collections
import itertools
import os
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import scipy
import soundfile
from absl import flags

from experiments import common
from experiments.commands import jaxsvm
from jaxsvm import frontend
from jaxsvm.data.benchmarks import tasks
from jaxsvm.data.corpus import load_audio, read_corpus
from jaxsvm.data.speech import Recording, Speech, load_speech
from jaxsvm.formats import table
from jaxsvm.formats.arpa import read_arpa
from jaxsvm.formats.dictionary import read_dictionary
from jaxsvm.formats.transcripts import read_transcripts
from jaxsvm.formats.words import first_variant
from jaxsvm.systems import aligner, storage, training, vocabulary
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import fit

Parts = Mapping[str, Callable[[common.Workspace], None]]


def ml_model(space: common.Workspace, task: str) -> Model:
  """The task's default ML model, tuned on its dev split; from `--models` if given."""
  if flags.FLAGS.models:
    return storage.load_model(os.path.join(flags.FLAGS.models, f"{task}.model"))
  front_end, language = space.front_end(task), space.language(task)
  if task == "books":
    front_end, folder = frontend.FrontEnd(normalisation="speaker"), space.tasks / task
    lexicon = read_dictionary(folder / "books.dic")
    language = {"lexicon": lexicon, "language": read_arpa(folder / "5k.arpa.gz")}

  def train() -> Model:
    speech, dev = (
      load_speech(space.corpus(task, x), front_end) for x in ("train", "dev")
    )
    return training.train(
      speech, "ml", dev=dev, front_end=front_end, calibrate=False, **language
    )

  return space.stage(f"{task}-default-ml", train)


def _strings(space: common.Workspace) -> Iterator[tuple[Recording, np.ndarray]]:
  """The test clips, joined as in `strings`, and each clip's span in seconds."""
  front_end, clips = space.front_end("words"), collections.defaultdict(list)
  rate, random = front_end.sample_rate, np.random.default_rng(0)
  for clip in space.corpus("words", "test"):
    clips[clip.speaker].append(clip)
  for group in (x for own in clips.values() for x in tasks.deal(own, random)):
    sounds = [tasks.trim(load_audio(x)[0], rate) for x in group]
    string, spans = tasks.join(sounds, rate, random), [(0, 0)]
    for sound in sounds:
      near = string[spans[-1][1] :][: len(sound) + rate // 3]
      start = spans[-1][1] + int(np.correlate(near, sound - sound.mean()).argmax())
      spans.append((start, start + len(sound)))
    words = tuple(word for x in group for word in x.words or ())
    (features,) = frontend.extract(front_end, [string])
    yield (
      Recording(group[0].id, features, words, group[0].speaker),
      np.divide(spans[1:], rate),
    )


def word_times(space: common.Workspace) -> None:
  speech, truths = zip(*_strings(space))
  aligned = aligner.force_align(ml_model(space, "strings"), speech)
  errors = [
    np.array([(x.start, x.end) for x in y.words]) - z for y, z in zip(aligned, truths)
  ]
  kinds = {
    "Starts": np.concatenate([x[:, 0] for x in errors]),
    "Ends": np.concatenate([x[:, 1] for x in errors]),
    "Joins": np.concatenate([(x[:-1, 1] + x[1:, 0]) / 2 for x in errors]),
  }
  rows = [
    [
      *(name, len(x)),
      *(f"{1000 * y:.0f}" for y in (np.median(x), np.median(abs(x)), abs(x).mean())),
      *(f"{100 * np.mean(abs(x) <= limit):.0f}%" for limit in (0.05, 0.1)),
    ]
    for name, x in kinds.items()
  ]
  header = "Times", "Count", "Median error, ms", "Median size, ms", "Mean size, ms"
  space.report(
    "word-times", common.table((*header, "Within 50 ms", "Within 100 ms"), rows)
  )


def _swapped_counts(model: Model, speech: Speech, seed: int) -> list[int]:
  """A twentieth of the transcripts change places."""
  chosen = np.random.default_rng(seed).permutation(len(speech))[: len(speech) // 20]
  moved = {i: speech[j].words for i, j in zip(chosen, np.roll(chosen, 1))}
  wrong = {speech[i].id for i, words in moved.items() if words != speech[i].words}
  speech = [x._replace(words=moved.get(i, x.words)) for i, x in enumerate(speech)]
  aligned = aligner.force_align(model, speech)
  fits = {x.id: fit.tempered(y.fit, y.seconds) for x, y in zip(speech, aligned)}
  worst = set(sorted(fits, key=fits.__getitem__)[: len(fits) // 10])
  named = set(fit.suspects(fits))
  return [*map(len, (fits, wrong, wrong & worst, wrong & named, named - wrong))]


def wrong_transcripts(space: common.Workspace) -> None:
  model = ml_model(space, "an4")
  speech = [*space.speech("an4", "dev"), *space.speech("an4", "test")]
  totals = np.sum([_swapped_counts(model, speech, seed) for seed in range(3)], 0)
  header = "Utterances", "Swapped", "In the worst tenth", "Named in the warning"
  space.report("wrong-transcripts", common.table((*header, "Others named"), [totals]))


def _other_sounds(
  space: common.Workspace, rate: int
) -> Iterator[tuple[str, list[np.ndarray]]]:
  """Each kind of other sound, as some long recordings."""

  def at_rate(samples: np.ndarray, own: int) -> np.ndarray:
    return scipy.signal.resample_poly(samples, rate, own)

  noises = sorted((space.tasks / "noise").glob("*.flac"))
  yield "Noise", [at_rate(*soundfile.read(x)) for x in noises]
  times, random = np.arange(rate // 2) / rate, np.random.default_rng(0)
  pitches = 220 * 2 ** (random.integers(0, 24, (60, 3, 1, 1)) / 12)
  harmonics = np.arange(1, 5)[:, None]
  notes = (np.sin(2 * np.pi * pitches * harmonics * times) / harmonics).sum((1, 2))
  yield "Chords", [(notes * np.exp(-3 * times)).ravel()]
  others = space.corpus("books", "train").utterances
  chosen = others[:: max(len(others) // 8, 1)]
  yield "Speech", [np.tile(at_rate(*load_audio(x)), 4) for x in chosen]


def _mixed_rows(space: common.Workspace, task: str, count: int) -> Iterator[list]:
  """Puts other sound, as loud as the speech, around and between two dev sentences."""
  model, corpus = ml_model(space, task), space.corpus(task, "dev").utterances
  rate, random = load_audio(corpus[0])[1], np.random.default_rng(0)
  pairs = [x for x in itertools.pairwise(corpus) if x[0].speaker == x[1].speaker]
  pairs = pairs[:: -(-len(pairs) // count)]
  sounds = [[load_audio(x)[0] for x in pair] for pair in pairs]

  def aligned(signals: list[np.ndarray]) -> list[aligner.Alignment]:
    paths = [space.work / f"mixed-{i}.wav" for i in range(len(signals))]
    for path, signal in zip(paths, signals):
      soundfile.write(path, signal / abs(signal).max() / 2, rate)
    texts = [" ".join(y for x in pair for y in x.words or ()) for pair in pairs]
    rows = [(x.name, text, x.stem) for x, text in zip(paths, texts)]
    table.write_table(space.work / "mixed.tsv", ("path", "text", "speaker"), rows)
    speech = load_speech(read_corpus(space.work / "mixed.tsv"), model.front_end)
    return aligner.force_align(model, speech)

  clean = aligned([np.concatenate(x) for x in sounds])
  for kind, sources in _other_sounds(space, rate):
    signals, added = [], random.integers(2 * rate, 10 * rate, (len(pairs), 3))
    for (a, b), lengths, source in zip(sounds, added, itertools.cycle(sources)):
      other = np.resize(source, lengths.sum()) * np.r_[a, b].std() / source.std()
      before, between, after = np.split(other, lengths.cumsum()[:2])
      signals.append(np.concatenate([before, a, between, b, after]))
    near, listed = [], 0.0
    for pair, truth, found, lengths in zip(pairs, clean, aligned(signals), added):
      shifts = lengths.cumsum() / rate
      for i, word in enumerate(truth.words):
        span = np.add(word[1:3], shifts[int(i >= len(pair[0].words or ()))])
        near.append(any(abs(span - x[1:3]).max() < 0.1 for x in found.words))
      listed += sum(end - start for start, end in found.untranscribed)
    shares = np.mean(near), listed * rate / added.sum()
    yield [f"`{task}`", kind, len(near), *(f"{100 * x:.0f}%" for x in shares)]


def other_sound(space: common.Workspace) -> None:
  rows = [*_mixed_rows(space, "an4", 8), *_mixed_rows(space, "books", 3)]
  header = "Model", "Other sound", "Words", "Within 0.1 s", "Listed, of its length"
  space.report("other-sound", common.table(header, rows))


def substituted_phones(space: common.Workspace) -> None:
  """One word of each dev sentence gets a pronunciation with one wrong phone."""
  model, random = ml_model(space, "books"), np.random.default_rng(0)
  inventory, lexicon, places = model.inventory, {}, []
  speech: list[Recording] = []
  spoken = [
    x for x in inventory.pronunciations if x.word not in (-1, inventory.garbage)
  ]
  phones = sorted({phone for x in spoken for phone in x.phones})
  for recording in load_speech(space.corpus("books", "dev"), model.front_end):
    words = list(recording.words or ())
    known = {i: x for i, x in enumerate(map(inventory.find, words)) if x is not None}
    at = int(random.choice([*known]))
    said = list(inventory.pronunciations[inventory.variants[known[at]][0]].phones)
    place = int(random.integers(len(said)))
    said[place] = random.choice([x for x in phones if x != said[place]])
    words[at] += "x" * (3 + len(speech))
    lexicon[words[at]] = [[inventory.phones[x] for x in said]]
    speech.append(recording._replace(words=tuple(words)))
    places.append((at, place))
  results = aligner.force_align(vocabulary.with_lexicon(model, lexicon), speech)
  scored: dict[str, list] = collections.defaultdict(list)
  for result, (at, place) in zip(results, places):
    word = result.words[at]
    phone = [x for x in result.phones if x.start >= word.start][place]
    scored["Phones"] += [(x is phone, x.confidence) for x in result.phones]
    scored["Words"] += [(x is word, x.confidence) for x in result.words]
  rows = []
  for name, pairs in scored.items():
    right, wrong = ([x for changed, x in pairs if changed == y] for y in (False, True))
    area = scipy.stats.mannwhitneyu(right, wrong).statistic / len(right) / len(wrong)
    figures = np.median(right), np.median(wrong), area
    rows.append([name, f"{len(pairs):,}", len(wrong), *(f"{x:.2f}" for x in figures)])
  header = "Scores of", "Count", "Changed", "Median, unchanged", "Median, changed"
  space.report("goodness", common.table((*header, "Area under the ROC curve"), rows))


def _long_row(space: common.Workspace, name: str, hours: float, missing: float) -> list:
  """Joins the test sentences, over and over if need be, and aligns them."""
  corpus, work = space.corpus("books", "test").utterances, space.work
  sounds = [load_audio(x)[0] for x in corpus]
  rate, lengths = load_audio(corpus[0])[1], np.array([*map(len, sounds)])
  count = max(round(len(corpus) * hours * 3600 * rate / lengths.sum()), len(corpus))
  order = np.arange(count) % len(corpus)
  with soundfile.SoundFile(work / "long.wav", "w", rate, 1) as file:
    for index in order:
      file.write(sounds[index])
  del sounds
  absent = np.random.default_rng(0).permutation(count) < missing * count
  said = [(i, x) for i in np.flatnonzero(~absent) for x in corpus[order[i]].words or ()]
  text = " ".join(word for _, word in said)
  table.write_table(work / "long.tsv", ("path", "text"), [("long.wav", text)])
  paths = {"data": "long.tsv", "model": "books.model", "output": "long.ctm"}
  arguments = [f"--{flag}={work / path}" for flag, path in paths.items()]
  seconds, gigabytes = jaxsvm("align", *arguments)
  found = list(first_variant(read_transcripts(work / "long.ctm")["long"]))
  ends = lengths[order].cumsum() / rate
  places = [(ends.searchsorted((x.start + x.end) / 2), x.word) for x in found]
  inside = (collections.Counter(said) & collections.Counter(places)).total()
  return [
    *(
      name,
      f"{ends[-1] / 60:.0f}",
      f"{len(said):,}",
      f"{100 * inside / len(said):.2f}%",
    ),
    *(f"{seconds:.0f}", f"{ends[-1] / seconds:.0f}", gigabytes),
  ]


def long_recordings(space: common.Workspace) -> None:
  storage.save_model(space.work / "books.model", ml_model(space, "books"))
  rows = [
    _long_row(space, "Whole", 0, 0),
    _long_row(space, "A tenth of the sentences missing", 0, 0.1),
    _long_row(space, "Whole, repeated", 0.1 if space.quick else 3, 0),
  ]
  header = "Transcript", "Minutes", "Words", "In their sentence", "Processor s"
  space.report("long-alignment", common.table((*header, "Times real time", "GB"), rows))


def define_flags(parts: Parts) -> None:
  flags.DEFINE_list("parts", list(parts), "The measurements to make.")
  flags.DEFINE_string("models", None, "A folder of TASK.model, to save training them.")


def run_parts(space: common.Workspace, parts: Parts) -> None:
  space.work.mkdir(parents=True, exist_ok=True)
  for name in flags.FLAGS.parts:
    parts[name](space)


PARTS = {
  x.__name__: x
  for x in (
    word_times,
    wrong_transcripts,
    other_sound,
    substituted_phones,
    long_recordings,
  )
}

if __name__ == "__main__":
  define_flags(PARTS)
  common.main(lambda space: run_parts(space, PARTS))
