"""The ways in which an English speaker may read a numeral, the usual ones first."""

import itertools
import re

_DIGITS = "zero one two three four five six seven eight nine"
_TEENS = (
  "ten eleven twelve thirteen fourteen fifteen sixteen seventeen eighteen nineteen"
)
_SMALL = f"{_DIGITS} {_TEENS}".split()
_TENS = ("twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety")
_SCALES = {12: "trillion", 9: "billion", 6: "million", 3: "thousand", 2: "hundred"}
_ORDINALS = {"one": "first", "two": "second", "three": "third", "five": "fifth"}
_ORDINALS |= {"eight": "eighth", "nine": "ninth", "twelve": "twelfth"}
# The unit and its hundredth, each in the singular and the plural.
_MONEY = {
  "$": ("dollar", "dollars", "cent", "cents"),
  "€": ("euro", "euros", "cent", "cents"),
  "£": ("pound", "pounds", "penny", "pence"),
}
_PARTS = {"2": ("half", "halves"), "4": ("quarter", "quarters")}
_MOST_DIGITS, _DAYS = 15, 31

SYMBOLS = {"&": "and", "+": "plus", "=": "equals", "@": "at", "#": "number"}
SYMBOLS |= {"%": "percent", "°": "degrees"}
_NUMBER = r"(?:[0-9]{1,3}(?:,[0-9]{3})+(?![0-9])|[0-9]+)(?:\.[0-9]+)?|(?<!\w)\.[0-9]+"
# One numeral, with any currency sign or ending.
NUMERAL = re.compile(
  r"(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?![0-9])"
  r"|(?P<above>[0-9]{1,2})[/\u2044](?P<below>[0-9]{1,2})(?![0-9])"
  rf"|(?P<sign>[$€£])?(?P<number>{_NUMBER})(?P<end>[$€£]|(?i:st|nd|rd|th|'?s)\b)?"
)


def _joined(*choices: list[str]) -> list[str]:
  return [" ".join(parts) for parts in itertools.product(*choices)]


def _cardinal(value: int, joint: str = "") -> str:
  """`joint` comes before the tens and units, as `and` does in Britain."""
  if value < 20:
    return _SMALL[value]
  if value < 100:
    return _TENS[value // 10 - 2] + (f" {_SMALL[value % 10]}" if value % 10 else "")
  power = next(x for x in _SCALES if value >= 10**x)
  count, rest = divmod(value, 10**power)
  tail = f" {joint * (rest < 100)}{_cardinal(rest, joint)}" if rest else ""
  return f"{_cardinal(count, joint)} {_SCALES[power]}{tail}"


def _cardinals(digits: str) -> list[str]:
  if len(digits) > _MOST_DIGITS:
    return []
  usual = [_cardinal(int(digits), joint) for joint in ("", "and ")]
  return usual + [f"a {x[4:]}" for x in usual if x.startswith("one ")]


def _one_by_one(digits: str) -> list[str]:
  """The last reading suits a model whose words are named `0` to `9`."""
  names = " ".join(_SMALL[int(x)] for x in digits)
  return [names, names.replace("zero", "oh"), " ".join(digits)]


def _pair(digits: str) -> list[str]:
  """The last two digits of a year or a time."""
  return _one_by_one(digits)[1:2] if digits[0] == "0" else _cardinals(digits)[:1]


def _whole(digits: str) -> list[str]:
  found = _cardinals(digits) + _one_by_one(digits)
  if 3 <= len(digits) <= 4 and digits[0] != "0":
    head, tail = _cardinals(digits[:-2])[:1], digits[-2:]
    if tail == "00":
      return found + _joined(head, ["hundred"])
    found = _joined(head, _pair(tail)) + found
    found += _joined(head, ["hundred", "hundred and"], _cardinals(tail))
  return found


def _number(text: str) -> list[str]:
  whole, point, fraction = text.replace(",", "").partition(".")
  if not point:
    return _whole(whole)
  after = _joined(["point"], _one_by_one(fraction) + _cardinals(fraction)[:1])
  return _joined(_whole(whole or "0"), after) + (after if whole in ("", "0") else [])


def _ordinal(reading: str) -> str:
  *head, last = reading.split()
  return " ".join([*head, _ORDINALS.get(last) or re.sub("y$", "ie", last) + "th"])


def _plural(reading: str) -> str:
  return re.sub("x$", "xe", re.sub("y$", "ie", reading)) + "s"


def _money(sign: str, text: str) -> list[str]:
  """The bare number is a reading too, as in `$5 million`."""
  names, (whole, _, cents) = _MONEY[sign], text.replace(",", "").partition(".")
  if len(cents) != 2:
    return _joined(_number(text), [names[text != "1"]]) + _number(text)
  large = _joined(_whole(whole or "0"), [names[whole != "1"]])
  if cents == "00":
    return large + _whole(whole or "0")
  small = _joined(_cardinals(cents), [names[2 + (cents != "01")]])
  if not whole.strip("0"):
    return small + _number(text)
  short = _joined(_whole(whole)[:1] + large[:1], _pair(cents))
  return short + _joined(large, ["and", ""], small) + _number(text)


def _fraction(above: str, below: str) -> list[str]:
  """It may be a date, too."""
  part = _ordinal(_cardinal(int(below)))
  names = _PARTS.get(below, (part, f"{part}s"))[above != "1"]
  counts = _cardinals(above) + ["a"] * (above == "1")
  return _joined(counts, [names]) + _joined(counts[:1], ["", "over"], _cardinals(below))


def _said(match: re.Match[str]) -> list[str]:
  if minute := match["minute"]:
    rest = _pair(minute) if minute != "00" else ["o'clock", "", "hundred"]
    return _joined(_cardinals(match["hour"]), rest)
  if match["above"]:
    return _fraction(match["above"], match["below"])
  text, end = match["number"], (match["end"] or "").lower()
  if match["sign"] or end in _MONEY:
    return _money(match["sign"] or end, text)
  if end in ("s", "'s"):
    return [*map(_plural, _number(text))]
  if end:
    return [*map(_ordinal, _number(text))]
  is_day = len(text) <= 2 and text.isdigit() and 0 < int(text) <= _DAYS
  return _number(text) + ([_ordinal(_cardinal(int(text)))] if is_day else [])


def readings(text: str) -> list[tuple[str, ...]]:
  """Returns the words of each reading of `1984`, `3rd`, `$2.50`, `10:30` or `3/4`."""
  match = NUMERAL.fullmatch(text)
  return [*dict.fromkeys(tuple(x.split()) for x in _said(match))] if match else []
