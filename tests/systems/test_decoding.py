"""The network search against the best of all sentences, each aligned on its own."""

import itertools

import numpy as np
import pytest

from jaxsvm import hmm, lattice
from jaxsvm.data.speech import Recording
from jaxsvm.language import graphs, inventory, tying
from jaxsvm.language.ngram import estimate_ngram
from jaxsvm.systems import long_recordings, recognition
from jaxsvm.systems.model import Model, Search
from jaxsvm.systems.search import alignment, decoding
from tests import synthetic

LEXICON = {"a": [("a",)], "ab": [("a", "b")], "bab": [("b", "a", "b"), ("b", "b")]}
SENTENCES = [x for n in range(5) for x in itertools.product(LEXICON, repeat=n)]
TEXT = [("a", "ab"), ("a", "ab", "bab"), ("bab", "a"), ("ab", "a", "ab")]
FRAMES = 9  # A word takes at least two.


def random_model(rng, context, order):
  """Random Gaussians; with context, a distinct one for nearly every triphone state."""
  matrices = dict.fromkeys("ab", inventory.initial_matrix(2))
  phones, transitions = inventory.context_free(LEXICON, matrices, short_pause=True)
  if context:
    keys = np.array(list(np.ndindex(3, 2, 3, 2, 4)))
    means = rng.normal(size=(len(keys), 2))
    sums = 200 * np.c_[np.ones(len(keys)), means, 1 + means**2]
    phones, _, _ = tying.tie(phones, tying.ContextSums(keys, sums), 40, np.full(2, 0.1))
  shape = phones.unit_pdfs.max() + 1, 1, 2
  gaussians = hmm.Gaussians(
    rng.normal(size=shape).astype("f"),
    np.full(shape, 0.5, "f"),
    np.zeros(shape[:2], "f"),
  )
  return Model(
    phones,
    hmm.HmmSet(gaussians, transitions),
    np.zeros(2),
    language=estimate_ngram(TEXT, LEXICON, order),
    search=Search(language_scale=1.5, word_penalty=2.0, beam=30),
  )


def sentence_score(model, frames, words):
  """The best choice of pronunciations and pauses, each by a plain Viterbi pass."""
  phones = model.inventory
  table = np.r_[0, model.hmms.log_transitions.ravel()]
  means, variances, _ = model.hmms.gaussians
  scores = -0.5 * (
    np.log(2 * np.pi * variances[:, 0])
    + (frames[:, None] - means[:, 0]) ** 2 / variances[:, 0]
  ).sum(-1)
  pauses = [[], *([x] for x in phones.variants[inventory.PAUSE])]
  slots = [pauses]
  for word in phones.indices(words):
    slots += [[[x] for x in phones.variants[word]], pauses]

  def best(chosen):
    edge = [(phones.edge_phone,) * 2]
    ends, ready = (
      [*edge, *map(phones.ends, chosen), *edge],
      np.r_[0, [-np.inf] * FRAMES],
    )
    for i, pronunciation in enumerate(chosen):
      graph = graphs.word_graph(phones, pronunciation, (ends[i][1],), (ends[i + 2][0],))
      ready = through(graph, ready)
    return ready[-1]

  def through(graph, ready):
    alpha, done = np.full(len(graph.pdfs), -np.inf), np.full(FRAMES + 1, -np.inf)
    for t in range(FRAMES):
      new = np.full_like(alpha, -np.inf)
      arriving = [(j, alpha[i], f) for i, j, f in graph.arcs]
      for j, score, factors in arriving + [
        (x.state, ready[t], x.factors) for x in graph.entries
      ]:
        new[j] = max(new[j], score + table[list(factors)].sum())
      alpha = new + scores[t, graph.pdfs]
      done[t + 1] = max(
        alpha[x.state] + table[list(x.factors)].sum() for x in graph.exits
      )
    return done

  def fits(chosen):
    sizes = [phones.pronunciations[x] for x in chosen]
    return sum(2 * len(x.phones) if x.word >= 0 else 1 for x in sizes) <= FRAMES

  choices = (list(itertools.chain(*x)) for x in itertools.product(*slots))
  acoustic = max(map(best, filter(fits, choices)), default=-np.inf)
  return (
    acoustic + 1.5 * model.language.log_probabilities(words).sum() + 2.0 * len(words)
  )


@pytest.mark.parametrize(("context", "order"), [(False, 1), (True, 2), (True, 3)])
def test_the_best_path_and_the_lattice_agree_with_enumeration(context, order):
  model = random_model(np.random.default_rng(0), context, order)
  rng = np.random.default_rng(1)
  speech = [
    Recording(str(i), rng.normal(size=(FRAMES, 2)).astype("f")) for i in range(4)
  ]
  for recording, (segments, graph) in zip(
    speech, decoding.first_pass(model, speech, True)
  ):
    scores = {x: sentence_score(model, recording.features, x) for x in SENTENCES}
    assert model.words(segments) == max(scores, key=scores.get)
    assert [x.start for x in segments] == [0, *(x.end for x in segments[:-1])]
    found = lattice.n_best(graph, graph.scores(), 5)
    assert found[0].words == model.words(segments) and len(found) > 2
    np.testing.assert_allclose(1.5 * found[0].score, max(scores.values()), atol=1e-3)
    assert all(1.5 * x.score <= scores[x.words] + 1e-3 for x in found)


def test_forced_alignment_of_the_decoded_words_finds_the_decoded_path():
  model = random_model(np.random.default_rng(0), True, 2)
  rng = np.random.default_rng(2)
  speech = [Recording(str(i), rng.normal(size=(16, 2)).astype("f")) for i in range(40)]
  decoded = decoding.first_pass(model, speech, True)
  speech = [x._replace(words=model.words(y.segments)) for x, y in zip(speech, decoded)]
  short_pause = model.inventory.variants[inventory.PAUSE][1]
  checked = 0
  for aligned, (segments, graph) in zip(alignment.align(model, speech), decoded):
    # Only the decoder allows a short pause at the ends.
    if short_pause not in [model.inventory.untag(segments[i].tag)[0] for i in (0, -1)]:
      checked += 1
      assert [x[:3] for x in aligned] == [x[:3] for x in segments]
      total = graph.scores()[lattice.best_path(graph, graph.scores())].sum()
      reference = alignment.path_lattice(model, aligned)
      np.testing.assert_allclose(reference.scores().sum(), total, atol=1e-3)
  assert checked >= 10


def test_isolated_decoding_gives_one_word_and_a_short_recording_none():
  model = synthetic.word_model().with_search(isolated=True)
  speech = [*synthetic.speech(8, 1), Recording("short", np.zeros((2, 3), "f"))]
  words = [model.words(x.segments) for x in recognition.recognise(model, speech)]
  assert list(map(len, words)) == [1] * 8 + [0]


def test_a_long_recording_is_cut_at_pauses_and_loses_no_word(monkeypatch):
  monkeypatch.setattr(long_recordings, "LONGEST_SECONDS", 0.64)
  monkeypatch.setattr(long_recordings, "_PAUSE_SECONDS", 0.05)
  model, parts = synthetic.word_model(), synthetic.speech(20, 2, spread=0.3, most=2)
  words = tuple(word for x in parts for word in x.words)
  whole = Recording("long", np.concatenate([x.features for x in parts]), words)
  assert len(long_recordings.cut(model, [whole])) > 5
  ((segments, graph),) = recognition.recognise(model, [whole], lattices=True)
  assert (
    model.words(segments)
    == words
    == graph.words(lattice.best_path(graph, graph.scores()))
  )
  assert segments[-1].end == len(whole.features) == round(100 * graph.times[-1])
