"""How results show themselves in a notebook."""

from pcavars.support.display import Displayed


class Names(Displayed):
    def __init__(self, names):
        self.names = names

    def _headline(self):
        return f"from {self.names[0]}"

    def _table(self):
        return [[self.names[0]], *([name] for name in self.names)]

    def _notes(self):
        return [self.names[0]]


def test_the_repr_is_the_class_and_its_headline():
    assert repr(Names(["a", "b"])) == "<Names: from a>"


def test_a_users_name_stays_text_in_the_headline_the_title_the_cell_and_the_note():
    html = Names(["<i>"])._repr_html_()
    assert "<i>" not in html
    assert html.count("&lt;i&gt;") == 4


def test_a_long_table_is_cut_and_says_so():
    html = Names([f"name{number}" for number in range(1500)])._repr_html_()
    assert html.count("<td>") == 20
    assert "the first 20 of 1,500 rows" in html
