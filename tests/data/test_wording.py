from dsp_torch._wording import printable


def test_only_control_characters_are_escaped():
    assert printable("\tred\x1b[31m\n\x9b\u202e\ud800") == r"\tred\x1b[31m\n\x9b\u202e\ud800"
    ordinary = "Zürich\xa0HB 東京\u3000駅 a\u200cb C:\\maps 'x'"
    assert printable(ordinary) == ordinary
