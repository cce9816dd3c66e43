"""Messages name an argument as its caller would write it."""

from symjax.spelling import argument, either, on_command_line


def test_an_argument_is_a_keyword_or_a_flag():
    def spelt():
        return (
            argument("t_end", 0.5),
            argument("variable", "a b"),
            argument("dim"),
            either("x", "y"),
        )

    with on_command_line(dim=lambda value: "SIZE"):
        assert spelt() == ("--t-end 0.5", "--variable 'a b'", "SIZE", "y")
    assert spelt() == ("t_end=0.5", "variable='a b'", "dim=", "x")
