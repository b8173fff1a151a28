import hypothesis
import pytest
from hypothesis import strategies as st

from jaxsvm.language.numerals import readings


@pytest.mark.parametrize(
  ("text", "said"),
  [
    ("635", "six thirty five|six three five|six hundred and thirty five"),
    ("1905", "nineteen oh five|one thousand nine hundred five"),
    ("1,200", "twelve hundred|a thousand two hundred"),
    ("2000001", "two million and one"),
    ("007", "oh oh seven|zero zero seven"),
    ("5", "five|fifth|5"),
    ("22ND", "twenty second"),
    ("40th", "fortieth"),
    ("1980s", "nineteen eighties"),
    ("0.25", "point two five|zero point twenty five"),
    ("$1", "one dollar"),
    ("$2.01", "two dollars and one cent|two oh one"),
    ("£0.50", "fifty pence"),
    ("3€", "three euros"),
    ("9:00", "nine o'clock|nine"),
    ("3/4", "three quarters"),
    ("1/3", "a third"),
  ],
)
def test_readings(text, said):
  assert set(said.split("|")) <= {" ".join(x) for x in readings(text)}


@hypothesis.settings(max_examples=300)
@hypothesis.given(st.text("0019$£.,:/sth", max_size=20))
def test_any_text_has_few_readings_and_none_is_empty(text):
  found = readings(text)
  assert all(found) and len(found) < 200
  assert found or not text.isdigit()
