import pytest

from miectorch import InputError
from miectorch.catalog.idlist import read_members


def test_an_empty_column_of_populations_makes_one_list(tmp_path):
    (path := tmp_path / "members.csv").write_text("source_id;p_member;population\n11;0,9;\n12;0,2;\n13;0,7;\n")
    assert [ids.tolist() for ids in read_members(path)] == [["11", "13"]]


@pytest.mark.parametrize("text", ["", "source_id,p_member\n", "source_id,population\n11,0\n12,0\n"])
def test_a_list_without_members_says_so(text, tmp_path):
    (path := tmp_path / "members.csv").write_text(text)
    with pytest.raises(InputError, match="names no member"):
        read_members(path)
