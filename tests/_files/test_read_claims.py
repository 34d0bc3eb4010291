"""`read_claims` gives the same losses however they were saved, or names cause and remedy."""

import datetime
import gzip
import io
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rarelib._files.claims import read_claims
from rarelib._files.rows import MAX_FILE_BYTES, MAX_LINES

pytestmark = pytest.mark.filterwarnings("error")

LOSSES = [1234.5, 80.0, 2500000.25]
PLAIN = "id,town,loss\n1,Zürich,1234.5\n2,Bern,80\n3,Genève,2500000.25\n"


def read(content, *column, **options):
    return read_claims(
        io.BytesIO(content.encode() if isinstance(content, str) else content), *column, **options
    ).tolist()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def edited(book, old, new):
    with (
        zipfile.ZipFile(io.BytesIO(book)) as before,
        zipfile.ZipFile(saved := io.BytesIO(), "w") as after,
    ):
        assert old in before.read("xl/worksheets/sheet1.xml")
        for name in before.namelist():
            after.writestr(name, before.read(name).replace(old, new))
    return saved.getvalue()


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"],
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, newline):
    assert read(PLAIN.replace("\n", newline).encode(encoding)) == LOSSES


@pytest.mark.parametrize(
    "text",
    [
        "1234.5\n80\n2500000.25",
        "1234,5\n80\n2500000,25",
        "1,234.50\n80.00\n2,500,000.25",
        "loss\n1.234,50\n80,00\n2.500.000,25",
        "Claim amount\n1 234.5\n80\n2 500 000.25",
        "Schaden\n1'234.5\n80\n2'500'000.25",
        "loss\n1\xa0234,5\n80\n2\u202f500\u202f000,25",
        'loss\n"1,234.5"\n"80"\n"25,00,000.25"',
        "loss\n1.2345E+03\n8e1\n+2500000.25",
        "loss\n$1,234.50\n$80.00\n$2,500,000.25",
        "Nr;Betrag\n1;1.234,50 €\n2;80,00 €\n3;2.500.000,25 €",
        "id;loss\n1;1234,5\n2;80\n3;2500000,25",
        "sep=;\nid;loss\n1;1234,5\n2;80\n3;2500000,25",
        "id\tloss\n1\t1,234.5\n2\t80\n3\t2,500,000.25",
        "id|loss\n1|1234.5\n2|80\n3|2500000.25",
        "id   loss\n 1   1234.5\n 2   80\n 3   2500000.25",
        "ID , LOSS \n 1 , 1234.5 \n2 ,\t80\n3 , 2500000.25  ",
        'id, loss\n1, "1,234.5" \n2, "80" \n3, "2,500,000.25" ',
        "\n\nid,loss\n\n1,1234.5\n,\n2,80\n  \n3,2500000.25\n,,\n\n",
        "Fire losses, 1980\n\nid,date,loss\n1,3 Jan,1234.5\n2,4 Jan,80\n3,5 Jan,2500000.25",
        "Fire losses, Denmark\nid,loss\n1,1234.5\n2,80\n3,2500000.25",
        "Losses;;\nYear;1980;\n;;\nid;day;x\n1;3.1.80;1234,5\n2;4.1.80;80\n3;5.1.80;2500000,25",
        "Fire losses 1980\nloss\n1234.5\n80\n2500000.25",
        "Losses\n\nx\n1234.5\n80\n2500000.25",
        "# from the ledger, 1980\nloss\n1234.5\n# checked\n80\n2500000.25",
        "# id,paid\n1,1234.5\n2,80\n3,2500000.25",
        "#,loss\n#1,1234.5\n#2,80\n#3,2500000.25",
        ",x\n0,1234.5\n1,80\n2,2500000.25",
        ",,\n,Loss (EUR),\n,1234.5,\n,80,\n,2500000.25,",
        'note,loss\n"roof,\nand wall",1234.5\n5" pipe,80\n,2500000.25',
        "loss,deductible,note\n1234.5,100,a;b\n80,0\n2500000.25,100,c",
        "kind,paid\nloss,1234.5\nloss,80\nloss,2500000.25",
        "1980-01-03,1234.5\n1980-01-04,80\n1980-01-05,2500000.25",
    ],
)
def test_layouts_and_number_styles(text):
    assert read(text) == LOSSES


@pytest.mark.parametrize(
    "text",
    [
        "Report 2020\nPage 1\nid\tClaim Amount\n1\t1 234,5",
        "Losses, 1980, Denmark, final\nid,loss\n1,1234.5",
        "Losses, Denmark, final\n\nid,paid\n1,1234.5",
    ],
)
def test_a_title_does_not_outvote_a_short_table(text):
    assert read(text) == [1234.5]


@pytest.mark.parametrize("column", ["paid", " PAID ", "Paid (EUR)", 1, -2, np.int64(1)])
def test_column_by_name_or_position(column):
    assert read("Report\nloss,Paid (EUR),2020\n1,5,9\n2,6,9", column) == [5, 6]


@pytest.mark.parametrize(
    ("name", "page"), [("šteta", "cp1250"), ("убыток", "cp1251"), ("損害額", "cp932")]
)
def test_the_column_name_tells_the_code_page(name, page):
    assert read(f"a;{name}\n1;2,5\n".encode(page), name) == [2.5]


@pytest.mark.parametrize(
    ("text", "message", "remedy", "losses"),
    [
        (
            "loss\n1,234\n5,678",
            "line 2: '1,234' is ambiguous.*decimal=",
            {"decimal": "."},
            [1234, 5678],
        ),
        ("loss\n1,234\n950", "ambiguous.*decimal=", {"decimal": ","}, [1.234, 950]),
        ('id,loss\n1,"1,234"', "ambiguous.*decimal=", {"decimal": "."}, [1234]),
        ("id;loss\n1;1.234", "ambiguous.*decimal=", {"decimal": ","}, [1234]),
        ("loss\n12.500\n950", "ambiguous.*decimal=", {"decimal": ","}, [12500, 950]),
        ("1,5\n2,25", "one number or 2 columns.*decimal=", {"decimal": ","}, [1.5, 2.25]),
        ("1,5\n2,25", "delimiter=", {"delimiter": ",", "column": 1}, [5, 25]),
        ("Loss, EUR\n1,5\n2,25", "decimal=", {"decimal": ","}, [1.5, 2.25]),
        ("1 234\n2 500", 'delimiter=""', {"delimiter": ""}, [1234, 2500]),
        (
            "building,contents\n1.5,2.5",
            "column=.*building.*contents",
            {"column": "contents"},
            [2.5],
        ),
        ("loss,LOSS\n1.5,2.5", "column=", {"column": "LOSS"}, [2.5]),
        (
            "id,loss\n1,5\n2,\n3,6\n4",
            r"line 3 has no loss.*skip_lines=\[3, 5\]",
            {"skip_lines": [3, 5]},
            [5, 6],
        ),
        (
            "id,loss\n1,5\n2,6\nTotal:,11",
            r"line 4.*total.*skip_lines=\[4\]",
            {"skip_lines": [4]},
            [5, 6],
        ),
        ("id,loss\n1,5\n2,6\n,11", "line 4.*total", {"skip_lines": [4]}, [5, 6]),
        ("4\nloss\n5\n6", "line 1 looks like data", {"skip_lines": range(1, 2)}, [5, 6]),
    ],
)
def test_an_ambiguous_file_names_the_argument_that_settles_it(text, message, remedy, losses):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **remedy) == losses


@pytest.mark.parametrize(
    ("text", "message", "remedy", "losses"),
    [
        ("loss\n1.234\n5.678", "decimal=", {"decimal": "."}, [1.234, 5.678]),
        ("about 7.5\n5.5", "line 1 holds a number", {"skip_lines": [1]}, [5.5]),
        ("id,loss\n1,5.5\n# 2,6.5", "line 3.*comments", {"skip_lines": [3]}, [5.5]),
        ("ref,x\nA,pending\nB,5.5", "line 2 was read as the header", {"skip_lines": [1]}, [5.5]),
    ],
)
def test_a_likely_reading_is_taken_with_a_warning(text, message, remedy, losses):
    with pytest.warns(UserWarning, match=message) as caught:
        assert read(text) == losses
    assert [warning.filename for warning in caught] == [__file__]
    assert read(text, **remedy) == losses


@pytest.mark.parametrize("header", ["", "loss\n", "x\n"])
@pytest.mark.parametrize(
    "bad", ["NA", "n/a", "nan", "inf", "-", "#N/A", "#DIV/0!", "12O5", "1.2.3", "5%", ">1000", '""']
)
def test_a_bad_first_value_is_not_taken_for_the_header(header, bad):
    with pytest.raises(ValueError, match=f"line {1 + len(header.split())}: .* is not a number"):
        read(f"{header}{bad}\n5.5\n6.5")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            (f"loss\n5\n{value}", "line 3.*negative")
            for value in ["-2.5", "−2.5", "(2.5)", "2.5-", "-$2.5"]
        ),
        ("loss\n1.5\n2,5", "line 2 needs a decimal point.*line 3 a decimal comma"),
        ("loss\n$5\n€6", "one currency"),
        ("loss\nabout 7.5\n5", "line 2.*not a number"),
        ("loss\n1e999", "line 2.*too large"),
        ("loss\n1_000\n5", "line 2.*not a number"),
        ("loss\n5\n6\nloss\n7", "line 4.*not a number"),
        ("id,loss\n1,80.5\n2,1,234.5\n3,7.5", "line 3 has 3 cells"),
        ("id,loss\n1,1,234.5\n2,2,234.5\n3,7.5", "line 2 has 3 cells"),
        ('loss,note\n1.5,"roof\n2.5,wall\n3.5,door', "line 2: a quotation mark"),
        ('loss,note\n1.5,"roof\n2.5,"wall"\n3.5,door', "line 2: a quotation mark"),
        ("id,town\n1,Bern\n2,Chur", "which column"),
        ("", "empty"),
        ("loss\n", "no losses"),
        (b"\xd0\xcf\x11\xe0 and so on", r"old \.xls"),
        (b"\x89PNG\0\0\0\0", "not text"),
        (b"PK\x03\x04 cut short", "damaged"),
        ("loss\n5\n".encode("utf-16")[:-1], "line 2 is not valid utf-16"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    "option",
    [
        {"column": "paid"},
        {"column": 3},
        {"column": 1.0},
        {"decimal": ";"},
        {"delimiter": "ab"},
        {"encoding": "klingon"},
        {"encoding": "ascii"},
        {"sheet": "a"},
        {"skip_lines": 2},
        {"skip_lines": [0]},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        read(PLAIN, **option)


def test_paths_and_open_files(tmp_path):
    path = tmp_path / "fire.csv"
    path.write_text(PLAIN, encoding="utf-8")
    for file in (
        path,
        str(path),
        io.StringIO(PLAIN),
        gzip.GzipFile(fileobj=io.BytesIO(gzip.compress(PLAIN.encode()))),
    ):
        assert read_claims(file).tolist() == LOSSES
    with pytest.raises(ValueError, match=r"^fire\.csv: "):
        read_claims(path, "paid")
    with pytest.raises(FileNotFoundError):
        read_claims(tmp_path / "absent.csv")
    with pytest.raises(TypeError, match="path"):
        read_claims(LOSSES)


def test_limits_are_refused(tmp_path, monkeypatch):
    with (path := tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 200 MB"):
        read_claims(path)
    with pytest.raises(ValueError, match="limit of 5,000,000"):
        read("1\n" * (MAX_LINES + 1))
    monkeypatch.setattr("rarelib._files.workbook.MAX_FILE_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacks to more"):
        read(workbook(losses=[[1.5]]))


def test_workbook_with_a_title_dates_and_numbers_as_text():
    day = datetime.date(1980, 1, 3)
    rows = [
        ["Fire losses"],
        [],
        [None, "When", " Paid "],
        [None, day, 1.234],
        [],
        [None, day, "80,5"],
        [None, day, 7],
    ]
    assert read(workbook(notes=[["From the ledger"]], data=rows)) == [1.234, 80.5, 7]


def test_workbook_with_several_tables_asks_for_the_sheet():
    book = workbook(fire=[[1.5]], flood=[[2.5]])
    for options in ({}, {"sheet": "hail"}):
        with pytest.raises(ValueError, match="sheet=") as error:
            read(book, **options)
        assert "flood" in str(error.value)
    assert read(book, sheet="FLOOD") == read(book, sheet=1) == [2.5]


def test_workbook_formulas_give_their_saved_result_and_never_vanish():
    book = workbook(data=[["loss"], [1.5], ["=A2*2"], [4]])
    with pytest.raises(ValueError, match=r"line 3.*no saved result"):
        read(book)
    empty = (
        b"<v />"
        if b"<v />" in zipfile.ZipFile(io.BytesIO(book)).read("xl/worksheets/sheet1.xml")
        else b"<v></v>"
    )
    assert read(edited(book, empty, b"<v>3</v>")) == [1.5, 3, 4]


def test_workbook_that_understates_its_size_loses_no_rows():
    assert read(edited(workbook(data=[[1], [2], [4]]), b'ref="A1:A3"', b'ref="A1:A1"')) == [1, 2, 4]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    losses=st.lists(st.floats(0, 1e15), min_size=1, max_size=8),
    style=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (",", ",")]
    ),
    index=st.booleans(),
)
def test_whatever_pandas_writes_is_read_back_exactly(losses, style, index):
    text = pd.DataFrame({"loss": [*losses, 0.5]}).to_csv(
        sep=style[0], decimal=style[1], index=index
    )
    assert read(text) == [*losses, 0.5]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.text('01.,; \t\n\r"#-ex', max_size=25))
def test_any_text_gives_losses_or_a_message(text):
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            losses = read(text)
    except ValueError as error:
        message = str(error)
        assert "line" in message or "=" in message or "empty" in message or "no losses" in message
    else:
        assert 0 <= min(losses) <= max(losses) < np.inf


YEARS = "Year,Loss\n2001,1200\n2001,1300\n2001 Total,2500\n2002,100\n2002,300\n2002 Total,400\n"


@pytest.mark.parametrize(
    ("text", "lines", "losses"),
    [
        (YEARS, [4, 7], [1200, 1300, 100, 300]),
        (YEARS + "All years,2900", [4, 7, 8], [1200, 1300, 100, 300]),
        ("Year,Loss\n2001,1200\n2002,1300\n2003,700\nAll years,3200", [5], [1200, 1300, 700]),
        ("Line,Kind,Loss\nMotor,a,5\nMotor,Subtotal,5\nFire,b,7\nFire,Subtotal,7", [3, 5], [5, 7]),
        ("Region,Loss\nTotal,18\nNorth,5\nSouth,6\nWest,7", [2], [5, 6, 7]),
        ("Id,Loss\nTotal Fire,11\na,5\nb,6\nTotal Hail,9\nc,1\nd,8", [2, 5], [5, 6, 1, 8]),
    ],
)
def test_rows_that_are_labelled_as_totals_and_add_up_are_left_out(text, lines, losses):
    with pytest.warns(UserWarning, match="left out as totals") as caught:
        assert read(text) == losses
    assert [str(warning.message).endswith(f"skip_lines={lines}") for warning in caught] == [True]
    assert read(text, skip_lines=lines) == losses


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("Year,Loss\n2001,5\n2001,6\n,11\n2002,1\n2002,8\n,9\n2003,4", [4, 7]),
        ("Year,Loss\n2001,5\n2002,6\n2003,8\nPortfolio,19", [5]),
        ("Year,Loss\n2001,12.3\n2002,45.6\n2003,7.8\nWhole period,65.8", [5]),
        ("Region,Loss\nNorth,1200.4\nSouth,1300.4\nWest,700.4\nAll regions,3201", [5]),
        ("Year,Loss\n2001,5\n2001,6\n2001 Average,5.5\n2002,8", [4]),
        ("loss\n5.5\n6\n8\n19.5", [5]),
    ],
)
def test_rows_with_one_sign_of_a_total_are_kept_and_named(text, lines):
    with pytest.warns(UserWarning, match="may be totals") as caught:
        assert len(read(text)) == text.count("\n")
    assert str(caught[0].message).endswith(f"skip_lines={lines}")


def test_a_grand_total_is_named_together_with_its_subtotals():
    with pytest.raises(ValueError, match=r"skip_lines=\[4, 7, 8\]"):
        read(YEARS + "Grand Total,2900")
    assert sum(read(YEARS + "Grand Total,2900", skip_lines=[4, 7, 8])) == 2900


def test_kinds_of_claim_are_not_totals():
    assert read("Kind,Cover,Loss\nPartial,All risks,5\nTotal loss,Sum insured,5\nTheft,,6") == [
        5,
        5,
        6,
    ]


@pytest.mark.parametrize(
    ("text", "other"),
    [
        (
            "Claim ID,Severity,Incurred Loss\n1,1,1200.50\n2,3,88000.00\n3,2,5400.25",
            "Incurred Loss",
        ),
        ("Severity,Damage\n1,1200.50\n3,88000.00\n2,5400.25", "Damage"),
        ("Amount,PaidToDate\n1,1200.50\n3,88000.00\n2,5400.25", "PaidToDate"),
    ],
)
def test_another_column_that_could_be_the_losses_is_named(text, other):
    with pytest.warns(UserWarning, match=f"{other}.*column="):
        assert read(text) == [1, 3, 2]
    assert read(text, other) == [1200.5, 88000, 5400.25]


@pytest.mark.parametrize(
    "name", ["Count", "Frequency", "Number of claims", "ClaimNb", "Rate", "Cases", "Qty"]
)
def test_ignored_counts_are_named_with_the_way_to_use_them(name):
    text = f"Loss,{name}\n100,900\n1000,90\n10000,9\n100000,1"
    with pytest.warns(UserWarning, match=f"'{name}' was ignored.*np.repeat"):
        assert np.mean(read(text)) == 27_775
    assert np.repeat(read(text, "Loss"), np.array(read(text, name), dtype=int)).mean() == 370


@pytest.mark.parametrize("text", ["Year\n2001\n2002", "Year,Loss\n2001,\n2002,"])
def test_years_are_not_taken_for_losses_in_silence(text):
    with pytest.raises((UserWarning, ValueError), match=r"date the rows|has no loss"):
        read(text)


@pytest.mark.parametrize("header", ["Loss,Note", "x,y", "Loss, EUR"])
def test_an_empty_last_column_is_passed_over(header):
    assert read(f"{header}\n12,\n13,") == [12, 13]


def test_whole_numbers_beside_unordered_losses_are_not_counts():
    assert read("Loss,Age\n100,41\n900,35\n250,60") == [100, 900, 250]


@pytest.mark.parametrize(
    ("header", "doubt"),
    [("Claim,Paid,Outstanding", "only what has been paid"), ("Id,Cum. Paid,Year", "running")],
)
def test_a_column_that_is_not_whole_claims_is_named(header, doubt):
    text = f"{header}\n1,100,50\n2,300,20\n3,40,900"
    with pytest.warns(UserWarning, match=doubt):
        assert read(text) == [100, 300, 40]
    assert read(text, 1) == [100, 300, 40]


@pytest.mark.parametrize(
    "header",
    [
        "IDpol,ClaimAmount",
        "IDPOL,CLAIMAMOUNT",
        "claimid,x",
        "PolicyNumber,Paid",
        "policy_ref,x",
        "SumInsured,TotalIncurred",
    ],
)
def test_identifiers_written_as_one_word_are_not_losses(header):
    assert read(f"{header}\n1552,995.2\n1010996,1128.12") == [995.2, 1128.12]


@pytest.mark.parametrize(
    "cells", ['" $-   "\n" $  1,200.50 "', "- €\n1200.5 €", "€ –\n€ 1200.5", '"0,-"\n"1200,5"']
)
def test_accounting_formats(cells):
    assert read(f"Loss\n{cells}") == [0, 1200.5]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"</worksheet>", b'<extLst><ext uri="unknown"/></extLst></worksheet>'),
        (b"</worksheet>", b"<headerFooter><oddHeader>1</oddHeader></headerFooter></worksheet>"),
        (b' r="B3"', b""),
        (b"<t>loss</t>", b"<r><t>lo</t></r><r><t>ss</t></r><rPh><t>guide</t></rPh>"),
    ],
)
def test_workbooks_of_other_programs_are_read_without_warnings(old, new):
    book = edited(workbook(data=[["size", "loss"], [1, 5.5], [2, 7]]), old, new)
    assert read(book) == [5.5, 7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Currency,Amount\nEUR,100\nJPY,50000\n", "line 2 is in EUR but line 3 in JPY"),
        ("Claim No,Paid\n7,100\n8,70\n7,50\n", "on line 2 and again on line 4"),
        ("Year,Loss\n2001,12\n2002,13\nCount,2\nMax,13\n", r"skip_lines=\[4, 5\]"),
    ],
)
def test_rows_that_are_not_losses_of_one_kind_are_named(text, message):
    with pytest.warns(UserWarning, match=message):
        read(text)


def test_a_bare_workbook_with_shared_strings_as_excel_saves_them():
    main = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"

    def links(**paths):
        each = (
            f'<Relationship Id="{k}" Type="{kinds}/{k}" Target="{v}"/>' for k, v in paths.items()
        )
        return f"<Relationships>{''.join(each)}</Relationships>"

    parts = {
        "_rels/.rels": links(officeDocument="xl/book.xml"),
        "xl/_rels/book.xml.rels": links(worksheet="a.xml", sharedStrings="/xl/text.xml"),
        "xl/book.xml": f'<workbook {main} xmlns:r="{kinds}"><sheets>'
        '<sheet name="a" r:id="worksheet"/></sheets></workbook>',
        "xl/text.xml": f"<sst {main}><si><t>7.5</t></si><si><t>Loss</t></si></sst>",
        "xl/a.xml": f'<worksheet {main}><sheetData><row r="2"><c r="C2" t="s"><v>1</v></c></row>'
        '<row r="4"><c r="A4"><v>3</v></c><c r="C4" t="s"><v>0</v></c></row>'
        '<row r="5"><c r="A5"><v>4</v></c><c r="C5"><v>1.5E+3</v></c></row>'
        "</sheetData></worksheet>",
    }
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as book:
        for name, text in parts.items():
            book.writestr(name, text)
    assert read(saved.getvalue()) == [7.5, 1500]
    assert read(saved.getvalue(), skip_lines=[4]) == [1500]
