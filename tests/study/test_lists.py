"""Lists of patients as hospitals keep them."""

import openpyxl
import pytest

from doa_dl.cohorts.folders import list_folder
from doa_dl.errors import UserError
from doa_dl.recordings.options import ReadOptions
from doa_dl.study import accounting
from doa_dl.study.design import Design

pytestmark = pytest.mark.filterwarnings("ignore")


def listing(folder, names, text=None):
    for name in names.split():
        (folder / f"{name}.edf").write_text("not read")
    if text:
        (folder / "patients.csv").write_text(text.replace("|", "\n"))
    return list_folder(folder, ReadOptions())


@pytest.mark.parametrize(
    ("names", "text"),
    [
        ("1 2 3", ",ID,arm|0,1,a|1,2,b|2,3,a|3,4,b"),
        ("1 2 3", "No,ID,arm|1,3,a|2,1,a|3,2,b"),
        ("1 2 3", "Code,ASA,arm|3,1,a|2,2,b|1,2,a"),
        ("7 8 144", "ID,arm|7.0,a|8.0,b|144.0,A "),
        ("sub-08 sub-09 sub-10", "Studiennummer;arm|Sub 8;a|sub-9;b|sub_10;a"),
        ("p01 p02 p03", "record_id,visit,arm|p01,1,a|p01,2,|p02,1,b|p02,2,NA|p03,1,a|p03,2,a"),
        ("p01 p02 p03", "ID,Unit,arm|p01,ICU,a|p02,ward,b|p03,ICU,a"),
        ("1 2 3", "ID,arm,EEG quality|1,a,good|2,b,poor|3,a,good|Total,3,"),
        ("1 2 3", "Study no,Name,arm|1,Xa,a|2,Xb,b|3,Xc,a"),
        ("p001 p01 p1", "ID,arm|p001,a|p1,a|p01,b"),
    ],
)
def test_each_recording_gets_its_own_arm(tmp_path, names, text):
    found = listing(tmp_path, names, text)
    groups = dict(zip((row.patient for row in found.rows), Design.of(found, "arm").groups, strict=False))
    assert [groups[name] for name in names.split()] == ["a", "b", "a"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("patient,case,arm|3,1,a|1,3,b|2,2,a", "could both name"),
        (",ID,arm|1,101,a|2,102,b|3,103,a", "none of its columns"),
        ("No,ID,arm|1,101,a|2,102,b|3,103,a", "may only number its rows"),
        ("No,ID,arm|1,S3,a|2,S1,b|3,S2,a|Total,3,", "may only number its rows"),
        ("No,ID,arm|1,S3,a|3,S1,b|4,S2,a", "may only number its rows"),
        ("No,Code,arm|1,S3,a|2,S1,b|3,S2,a", "may only number its rows"),
        (",ID,arm|2,S3,a|3,S1,b|5,S2,a", "may only number its rows"),
    ],
)
def test_a_key_is_never_guessed(tmp_path, text, message):
    with pytest.raises(UserError, match=message):
        Design.of(listing(tmp_path, "1 2 3", text), "arm")


def test_the_sheets_of_a_workbook_that_name_the_recordings_are_joined(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this study"])
    for rows in ([("ID", "arm"), ("p1", "a"), ("p2", "b")], [("ID", "age"), ("p2", 60), ("p1", 50)]):
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "patients.xlsx")
    columns = Design.of(listing(tmp_path, "p1 p2"), "arm").columns
    assert columns[["arm", "age"]].to_numpy().tolist() == [["a", 50], ["b", 60]]


def test_every_patient_is_accounted_for(tmp_path):
    text = "ID,arm,age|p1,a,50|p2,b,>89|p3,NA,40|p4,a,41|p4,b,41|p5,b,70|p6,b,71|p7,a,30|p9,b,44"
    found = listing(tmp_path, "p1 p2 p3 p4 p5 p6 p8 p9", text)
    means = {0: 40, 1: 40, 2: 40, 3: 40, 5: float("nan"), 6: 40, 7: 40}
    patients = accounting.account(found, Design.of(found, "arm", "age"), means, {4: "is damaged"})
    words = {"p2": "no number", "p3": "no value", "p4": "disagree", "p5": "damaged", "p6": "no index"}
    words |= {"p7": "no recording", "p8": "not in the list"}
    left_out = patients[~patients["compared"]].set_index("patient")["reason"]
    assert {name: words[name] in reason for name, reason in left_out.items()} == dict.fromkeys(words, True)
    assert accounting.counts(patients).to_numpy().tolist() == [[2, 1, 1, 1], [4, 4, 2, 1], [2, 2, 3, 0]]


@pytest.mark.parametrize(
    ("heading", "cells", "is_number"),
    [
        ("Age (years)", "40 40 50 50 60 60", True),
        ("dose", "1 2 3 1.0 2 3", False),
        ("dose", "1,5 2,25 3 4 5 unknown", True),
        ("dose", "+ - + - + -", False),
    ],
)
def test_a_number_is_told_from_groups_that_are_numbered(tmp_path, heading, cells, is_number):
    rows = "|".join(f"p{place};{cell}" for place, cell in enumerate(cells.split()))
    design = Design.of(listing(tmp_path, "p0 p1 p2 p3 p4 p5", f"ID;{heading}|{rows}"), heading.split()[0].lower())
    assert design.is_number == is_number
    assert is_number or (len(set(design.groups)) in (2, 3) and all(design.groups))


def test_a_group_is_one_however_it_was_typed(tmp_path):
    text = "ID,Arm|p1,Deep arm|p2,deep\u00a0ARM |p3,Light|p4,\uff2cight.|p5,"
    assert Design.of(listing(tmp_path, "p1 p2 p3 p4 p5", text), "arm").groups == ["Deep arm"] * 2 + ["Light"] * 2 + [""]


@pytest.mark.parametrize(
    ("heading", "cells", "expected"),
    [
        ("age", "30 999 50 -99 99", ["30", "", "50", "", "99"]),
        ("dose", "10 999 12 -9 14", ["10", "", "12", "", "14"]),
        ("dose", "1,200 950 1,500 800 700", ["1200", "950", "1500", "800", "700"]),
        ("dose", "1.200 700,5 1.500 800 999", ["1200", "700.5", "1500", "800", "999"]),
        ("dose", "1,200 0,950 1,5 2 0,7", ["1.2", "0.95", "1.5", "2", "0.7"]),
        ("arm", "1 2 99 #VALUE! 1", ["1", "2", "", "", "1"]),
    ],
)
def test_codes_and_thousands_are_read_by_their_column(tmp_path, heading, cells, expected):
    rows = "|".join(f"p{place};{cell}" for place, cell in enumerate(cells.split()))
    design = Design.of(listing(tmp_path, "p0 p1 p2 p3 p4", f"ID;{heading}|{rows}"), heading)
    assert design.groups == expected
    assert [bool(reason) for reason in design.reasons] == [not value for value in expected]


def test_a_covariate_of_codes_is_a_category(tmp_path):
    rows = "|".join(f"p{place},{'ab'[place % 2]},{1 + place % 3}" for place in range(6))
    design = Design.of(listing(tmp_path, "p0 p1 p2 p3 p4 p5", f"ID,arm,centre|{rows}"), "arm", "centre")
    assert list(design.columns["centre"]) == list("123123")
