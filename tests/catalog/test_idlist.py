import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from miectorch import InputError
from miectorch.catalog.formats.ids import why_unmatched
from miectorch.catalog.idlist import read_members


def test_an_empty_column_of_populations_makes_one_list(tmp_path):
    (path := tmp_path / "members.csv").write_text("source_id;p_member;population\n11;0,9;\n12;0,2;\n13;0,7;\n")
    assert [ids.tolist() for ids in read_members(path)] == [["11", "13"]]


@pytest.mark.parametrize("text", ["", "source_id,p_member\n", "source_id,population\n11,0\n12,0\n"])
def test_a_list_without_members_says_so(text, tmp_path):
    (path := tmp_path / "members.csv").write_text(text)
    with pytest.raises(InputError, match="names no member"):
        read_members(path)


def test_a_damaged_probability_does_not_make_every_row_a_member(tmp_path):
    (path := tmp_path / "members.csv").write_text("source_id,Prob\n11,about 0.9\n12,0.1\n")
    with pytest.raises(InputError, match="'Prob'.*about 0.9"):
        read_members(path)


KNOWN = 3 * 10**18 + 128 * np.random.default_rng(0).integers(0, 10**13, 30)
SPELLINGS = [str, "Gaia DR3 {}".format, "Gaia_EDR3_{}".format, lambda each: repr(float(each)), "{:.1f}".format,
             "{:.14E}".format, lambda each: str(each)[:15] + "0000"]  # fmt: skip
CHANCES = {"Prob": (0.9, 0.1), "Pmemb": (97, 3), "probs_final": (0.6, 0.4), "member": ("Y", "N"), "p_member": (1, 0)}


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    spell=st.sampled_from(SPELLINGS),
    name=st.sampled_from(["source_id", "GaiaDR3", "EDR3Name", "gaia_dr3_id", None]),
    chance=st.sampled_from([*CHANCES, None]),
    separator=st.sampled_from(",;\t"),
    decoy=st.booleans(),
)
def test_any_layout_gives_the_catalogues_ids(tmp_path_factory, spell, name, chance, separator, decoy):
    columns = {"id": range(30)} if decoy else {}
    columns |= {name: [spell(each) for each in KNOWN]} | ({chance: CHANCES[chance] * 15} if chance else {})
    lines = [separator.join(map(str, row)) for row in (columns, *zip(*columns.values()))] if name else columns[name]
    (path := tmp_path_factory.getbasetemp() / "list.txt").write_text("\n".join(lines) + "\n")
    (ids,) = read_members(path, "source_id", KNOWN)
    assert ids.tolist() == KNOWN[:: 2 if chance and name else 1].astype(str).tolist()


def test_ids_rounded_too_far_match_nothing_and_the_cause_is_named(tmp_path):
    (path := tmp_path / "list.csv").write_text("source_id\n" + "".join(f"{each:.5E}\n" for each in KNOWN))
    (ids,) = read_members(path, None, KNOWN)
    assert not np.isin(ids, KNOWN.astype(str)).any() and "floating-point" in why_unmatched(ids, KNOWN)
    assert "another Gaia release" in why_unmatched((KNOWN + 1).astype(str), KNOWN)
