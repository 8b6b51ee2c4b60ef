"""JSON that is read in blocks gives what it would if read whole."""

import io
import json

import pytest

from gridspline_cli.errors import DataError
from gridspline_cli.files.tables import json_stream

TEXT = (
    ' {"a" : -1.25e+10 ,\n"list":[ {"x":[1,2.5,null],"y":"\\u00e9\\"\\ud83d\\ude00'
    + "long " * 20
    + '"} ,123456789, true,-Infinity,[]\n], "none":[],"z":{}}\n'
)


def streamed(text):
    stream = json_stream.JsonStream("p", io.StringIO(text))
    keys = stream.keys()
    found = {key: list(stream.items()) if stream.peek() == "[" else stream.value() for key in keys}
    stream.finish()
    return found


def test_a_block_may_end_anywhere(monkeypatch):
    for size in range(1, len(TEXT) + 1):
        monkeypatch.setattr(json_stream, "_BLOCK_CHARACTERS", size)
        assert streamed(TEXT) == json.loads(TEXT)


def test_a_lost_character_or_end_is_judged_as_python_judges_it(monkeypatch):
    monkeypatch.setattr(json_stream, "_BLOCK_CHARACTERS", 7)
    for k in range(len(TEXT)):
        for text in (TEXT[:k], TEXT[:k] + TEXT[k + 1 :], TEXT[:k] + "," + TEXT[k:]):
            try:
                expected = json.loads(text)
            except json.JSONDecodeError:
                with pytest.raises(DataError, match="is not valid"):
                    streamed(text)
            else:
                assert streamed(text) == expected
