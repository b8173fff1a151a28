"""Written grammars, against regular expressions for the same strings."""

import itertools
import math
import re

import numpy as np
import pytest

from jaxsvm.errors import InputError
from jaxsvm.formats.grammars import read_grammar
from jaxsvm.formats.word_networks import grammar_of
from jaxsvm.language import inventory

INVENTORY, _ = inventory.context_free(
  {word: [("p",)] for word in "abé"}, {"p": inventory.initial_matrix(1)}
)
STRINGS = ["".join(x) for n in range(5) for x in itertools.product("abé", repeat=n)]


@pytest.fixture
def read(tmp_path):
  def saved(text, encoding="utf-8", newline="\n"):
    (tmp_path / "g").write_text(text, encoding, newline=newline)
    return read_grammar(tmp_path / "g")

  return saved


def score(grammar, string):
  """The best path's, through the copies of the words."""
  best = {grammar.state[-1]: 0.0}
  for letter in string:
    before, best = best, {}
    for copy in np.flatnonzero(grammar.originals == "abé".index(letter)):
      for state, total in before.items():
        total += grammar.scores(state, copy)
        best[grammar.state[copy]] = max(total, best.get(grammar.state[copy], total))
  return max((x + grammar.final[y] for y, x in best.items()), default=-math.inf)


@pytest.mark.parametrize(
  ("jsgf", "hparse", "pattern"),
  [
    ("public <x> = (a | b)+;", "$x = a | b;\n( <$x> )", "[ab]+"),
    (
      "<y> = a [b];\npublic <x> = <y>* é <y>;",
      "$y = a [b]; ({$y} é $y)",
      "(ab?)*éab?",
    ),
    ("public <x> = a+ | b*;", "( <a> | {b} )", "a+|b*"),
    ("public <x> = [a*]+ b;", "( <[{a}]> b );", "a*b"),
    (
      '/* c */ public <x> = "a b" {tag; \\} }; // c\npublic <y> = é <NULL> | a <VOID>;',
      "/* c */ ( SENT-START ( a b | \\303\\251 ) SENT-END )",
      "ab|é",
    ),
  ],
)
def test_both_notations_allow_the_right_strings(read, jsgf, hparse, pattern):
  wanted = [x for x in STRINGS if re.fullmatch(pattern, x)]
  for text in (f"#JSGF V1.0;\ngrammar g;\n{jsgf}", jsgf, hparse):
    for saved in ([text], [text.upper(), "utf-16", "\r\n"], [text, "cp1252", "\r"]):
      grammar = grammar_of(read(*saved), INVENTORY)
      assert [x for x in STRINGS if score(grammar, x) == 0] == wanted


@pytest.mark.parametrize(
  ("text", "pattern"),
  [
    ("<void> = a; <null> = b; public <x> = <void> <NULL> | <null> | é <VOID>;", "a|b"),
    ("<S> = a; <eps> = b; public <x> = <s> <S> <eps> </s>;", "ab"),
    ("<s> = a; public <s2> = <s> b; public <S> = é;", "ab|é"),
    ("grammar p.g; <y> = a; public <x> = <g.y> <p.g.y> <y>;", "aaa"),
    ("public <x> = a <null> | b <Void>;", "a"),
    ("public <x> = a | b <x>;", "b*a"),
    ("<y> = a [<y>] {tag}; public <x> = <y> b <y> | é;", "a+ba+|é"),
    ("<y> = b <x> | é; public <x> = a <y> | <NULL>;", "(ab)*(aé)?"),
    ("<y> = a <y> | b; public <x> = (<y> é)+;", "(a*bé)+"),
  ],
)
def test_rule_names_and_right_recursion(read, text, pattern):
  grammar = grammar_of(read(text), INVENTORY)
  wanted = [x for x in STRINGS if re.fullmatch(pattern, x)]
  assert [x for x in STRINGS if score(grammar, x) == 0] == wanted


def test_a_grammar_without_a_name_owns_its_qualified_rules(read, caplog):
  assert "a" in read("<y> = a; public <x> = <g.y>;").labels
  assert "'g' is taken for its own name" in caplog.text


def test_a_rule_may_name_its_own_grammar_with_a_package(read):
  assert "a" in read("grammar g; <y> = a; public <x> = <com.x.g.y>;").labels


def test_a_loop_pays_its_weight_at_each_turn(read):
  grammar = grammar_of(read("public <x> = /3/ a | /1/ b <x>;"), INVENTORY)
  assert math.exp(score(grammar, "bba")) == pytest.approx(3 / 64)


def test_rules_that_all_end_in_each_other_are_built_once(read):
  onward = " | ".join(f"a <r{i}>" for i in range(30))
  network = read("".join(f"public <r{i}> = b | {onward};" for i in range(30)))
  assert network.labels.count("b") == 30


def test_weights_and_a_declared_encoding(read):
  grammar = grammar_of(read("public <x> = /3/ a b | /1.0/ b | /0/ é;"), INVENTORY)
  scores = [score(grammar, x) for x in ("ab", "b", "é")]
  np.testing.assert_allclose(np.exp(scores), [0.75, 0.25, 0])
  assert read("#JSGF V1.0 KOI8-R ru;\npublic <x> = да;", "koi8-r").labels == ("да",)


DOUBLING = "".join(f"<r{i + 1}> = <r{i}> <r{i}>;\n" for i in range(60))
CHAIN = "".join(f"$r{i + 1} = a $r{i};\n" for i in range(3000))


@pytest.mark.parametrize(
  ("text", "cause"),
  [
    ("<y> = b <x> b;\npublic <x> = a | <y>;", "line 1: '<x>' is recursive"),
    ("$x = $x a | a; ($x)", "'.x' is recursive"),
    (f"<r0> = a;\n{DOUBLING}public <x> = <r60>;", "limit of 500,000 arcs"),
    (f"<r0> = <VOID>;\n{DOUBLING}public <x> = <r60>;", "limit of 500,000 arcs"),
    (f"$r0 = a;{CHAIN}($r3000)", "limit of 100 levels"),
    ("(" * 10**5, "limit of 100 levels"),
    ("public <x> = " + "[" * 10**5, "limit of 100 levels"),
    ("#JSGF V1.0;\n\npublic <x> = <y>;", "line 3: '<y>' is not defined"),
    ("public <x> = a\npublic <y> = b;", "line 2: expected ;"),
    ("public <x> = /1/ a | b;", "every alternative"),
    ("#JSGF V1.0;\nimport <other.*>;", "imports are not supported"),
    ("public <x> = a <x>*;", "recursive before its end"),
    ("<y> = a <x> | b; public <x> = <y> | <y> b;", "recursive before its end"),
    ("grammar g; <y> = a; public <x> = <other.y>;", "needs the grammar 'other'"),
    ("grammar p.g; <y> = a; public <x> = <q.g.y>;", "needs the grammar 'q.g'"),
    ("grammar g; public <x> = a; grammar h;", "one grammar"),
    ("public <x> = <S> a;", "'<S>' is not defined"),
    ("<NULL> = a; public <x> = <NULL>;", "reserved"),
    ("<ab> = a; <AB> = b; public <x> = <Ab>;", "could be any of"),
    ("public <x> = a | (/0/ b | /0/ a);", "a weight above 0"),
    ("<x> = a;", "no rule is public"),
    ("( a [ b )", r"expected \], not '\)'"),
    ("( << a >> )", "context-dependent"),
    ("( a /* b )", "cannot read"),
    ("go left\ngo right", "expected a JSGF grammar, an SLF network, or HParse"),
  ],
  ids=lambda x: x[:20],
)
def test_refusals(read, text, cause):
  with pytest.raises(InputError, match=cause):
    read(text)
