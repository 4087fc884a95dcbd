import numpy as np
import pytest
from numpy.testing import assert_array_equal

from scsi_jax.errors import InputError

VALUES = [[1.5, 20.25], [2.75, 31.5], [0.5, 12.0]]
COMMAS = "1.5,20.25\n2.75,31.5\n0.5,12.0\n"
SPACES, TABS = COMMAS.replace(",", " "), COMMAS.replace(",", "\t")
BARS = "".join(f"| {line.replace(',', ' | ')} |\n" for line in COMMAS.splitlines())
NAMES = ("flux", "size")


def labelled(rows, labels, delimiter):
    return "".join(f"{a}{delimiter}{b}\n" for a, b in zip(labels, rows.splitlines(), strict=True))


@pytest.mark.parametrize(
    ("above", "units"),
    [
        ("flux,size\nmJy,arcsec\n", ("mJy", "arcsec")),
        ("flux,size\n[mJy],[arcsec]\n", ("mJy", "arcsec")),
        ("flux,size\n(widgets),(furlongs)\n", ("widgets", "furlongs")),
        ("flux,size\nerg/s/cm^2,furlong\n", ("erg/s/cm^2", "furlong")),
        ("flux,size\n1e-17 erg / (Angstrom s),km s-1\n", ("1e-17 erg / (Angstrom s)", "km s-1")),
        ("flux,size\nmag,mag\n", ("mag", "mag")),
        ("flux,size\nK,s\n", ("K", "s")),
        ("flux,size\n,kpc\n", ("", "kpc")),
        ("flux,size\n1,kpc\n", ("", "kpc")),
        ("flux,size\n---,%\n", ("", "%")),
        ("flux,size\ncounts,pixels\n", ("counts", "pixels")),
        ("flux,size\nmg/L,°C\n", ("mg/L", "°C")),
        ("flux,size\n[Msun],kpc\n", ("[Msun]", "kpc")),
        ("flux,size\nfoo,bar baz\n-----,----\n", ("foo", "bar baz")),
        ("flux,size\n\nmJy,arcsec\n\n", ("mJy", "arcsec")),
        ("flux,size\n# mJy,arcsec\n", ("mJy", "arcsec")),
        ("# flux,size\n# [mJy],[arcsec]\n", ("mJy", "arcsec")),
        ("A survey,\nflux,size\nmJy,arcsec\n", ("mJy", "arcsec")),
        ("Observer,Ada\nflux,size\nmJy,arcsec\n", ("mJy", "arcsec")),
        ("flux,size\nmJy,arcsec\nfloat64,float32\n----,----\n", ("mJy", "arcsec")),
        ("flux,size\n----,----\n", None),
        ("flux,size\n-,-\n", None),
        ("flux,size\nRFU,OD600\n", ("RFU", "OD600")),
        ("flux,size\nmJy,pc\nAvg,Smp\n", ("mJy", "pc")),
        ("flux,size\nHow bright it is,How large it is\n", None),
        ("Second night,first half\nflux,size\n", None),
        ("Measurements,\nflux,size\n", None),
        ("Observer,Ada\nflux,size\n", None),
    ],
)
def test_a_row_of_units_is_neither_names_nor_data(read_text, above, units):
    table = read_text(above + COMMAS)
    assert (table.columns, table.units) == (NAMES, units)
    assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize("names", ["J,K", "g,r", "mag,count", "[Fe/H],[O/Fe]", "m,s"])
def test_names_that_are_also_units(read_text, names):
    for above in ("", "Some title\n", "# a comment, of sorts\n", "Observer,Ada\n\n"):
        table = read_text(f"{above}{names}\n{COMMAS}")
        assert (table.columns, table.units) == (tuple(names.split(",")), None)


def test_a_line_can_be_named_as_the_header(read_text):
    text = "flux,size\nwidgets,furlongs\n" + COMMAS
    assert '"line 2"' in read_text(text).doubts[0]
    table = read_text(text, header="line 1")
    assert (table.columns, table.units, table.doubts) == (NAMES, ("widgets", "furlongs"), ())
    assert read_text("Observer,Ada\nJ,K\n" + COMMAS, header="line 2").columns == ("J", "K")
    with pytest.raises(InputError, match="line 9"):
        read_text(text, header="line 9")


@pytest.mark.parametrize("delimiter", ["\t", ";", "|"])
def test_the_text_that_vizier_serves(read_text, delimiter):
    text = (
        "#\n#   VizieR Astronomical Server\n#INFO\tstatus=OK\t7\n\n#RESOURCE=yCat_1\n#Table\tt:\n"
        '#Column\tRAJ2000\t(A11)\tRight ascension, to 0.1"\t[ucd=pos.eq.ra]\n'
        "#Column\tlogM\t(F5.2)\tMass\t[ucd=phys.mass]\n"
    ) + (
        'recno\tRAJ2000\tl_logM\tlogM\te_logM\n \t"h:m:s"\t \t[Msun]\t[Msun]\n'
        "--------\t-----------\t-\t-----\t----\n"
        "       1\t00 42 44.33\t \t10.50\t0.10\n"
        "       2\t01 33 50.90\t<\t 9.25\t    \n"
        "       3\t12 30 49.42\t \t     \t    \n\n"
    ).replace("\t", delimiter)
    table = read_text(text, "asu.tsv")
    assert (table.columns, table.units) == (("logM",), ("[Msun]",))
    assert_array_equal(table.values, [[10.5], [9.25], [np.nan]])
    assert_array_equal(table.errors["limit"], [[0], [-1], [0]])
    assert_array_equal(table.errors["std"], [[0.1], [np.nan], [np.nan]])
    assert table["RAJ2000"][1] == "01 33 50.90"
    with pytest.raises(InputError, match="several tables"):
        read_text(text + text, "asu.tsv")


def test_spaces_inside_cells_between_tabs(read_text):
    table = read_text("ra\tflux\tsize\n" + labelled(TABS, ["00 42 44.3"] * 3, "\t"))
    assert table.columns == NAMES


@pytest.mark.parametrize(
    "text",
    [
        "flux\tsize\nN\tN\n" + TABS,
        "# from a database\nsite\tflux\tsize\n8s\t12n\t12n\n" + labelled(TABS, "471", "\t"),
        "flux size\n---- -----\n" + SPACES,
        "| flux | size |\n|------|-----:|\n" + BARS,
        "+------+------+\n| flux | size |\n+------+------+\n" + BARS + "+------+------+\n",
        '"flux" "size"\n' + labelled(SPACES, ['"NGC 1"', '"NGC 2"', '"M 31"'], " "),
        '"flux" "size"\n' + labelled(SPACES, ['"17"', '"3"', '"3.1"'], " "),
        "flux size\n" + labelled(SPACES, ["17", "3", "40"], " "),
        "flux\tsize\n" + labelled(TABS, ["a b", "c", "d"], "\t"),
        '"","flux","size"\n' + labelled(COMMAS, ['"8"', '"3"', '"5"'], ","),
        ",flux,size\n" + labelled(COMMAS, [0.25, 0.5, 0.75], ","),
        "name flux size\nmJy arcsec\n" + labelled(SPACES, "abc", " "),
        "# Written on 3 May 2020, by a pipeline\n# flux size\n" + SPACES,
        "# flux size\n# these come from the second night\n" + SPACES,
        "# flux size\n# Second night\n" + SPACES,
        "# flux size\n# my data\n" + SPACES,
        "# seed 42 n 3 d 2\n# flux, size\n" + SPACES,
        "# flux size\n" + COMMAS,
        "#flux size\n" + SPACES,
        "#flux size\n#---- ----\n" + SPACES,
        "#\tflux\tsize\n" + labelled(TABS, "123", "\t"),
        "flux size\n" + SPACES.replace("\n", " # seen 3 times\n", 2),
        "name flux  size\n---- ---- -----\nM 31  1.5 20.25\n     2.75  31.5\n   c  0.5    12\n",
        "name,flux,size\n" + labelled(COMMAS, ["1E2259", "2E1613", "1E1048"], ","),
        "% flux size\n" + SPACES,
        "# Columns: flux size\n" + SPACES,
        "# flux size\n# 9.5 9.5\n" + SPACES + "# the end\n",
        "A title of five words\n# flux size\n" + SPACES,
        "# flux [mJy] size (arcsec)\n" + SPACES,
        "flux [mJy]  size [arcsec]\n" + SPACES,
        "flux,size\n" + COMMAS + "\nSource: a survey of 2020\n",
        "flux,size\nmJy,pc\n1.5,20.25\nflux,size\nmJy,pc\n2.75,31.5\n0.5,12\n",
    ],
)
def test_layouts(read_text, text):
    table = read_text(text, "table.txt")
    assert table.columns == NAMES
    assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize(
    "comment",
    [
        "Photometry of the second night",
        "generated yesterday",
        "seed: 42",
        "n=3 d=2",
        "second night, after the filter change",
        "Column 1: flux\n# Column 2: size",
        "1 night only",
        "-------- --------",
    ],
)
def test_prose_in_a_comment_is_no_header(read_text, comment):
    for rows in (SPACES, COMMAS):
        table = read_text(f"# {comment}\n{rows}", "table.txt")
        assert table.columns is None
        assert_array_equal(table.values, VALUES)


def test_only_some_brackets_are_units(read_text):
    table = read_text("# Teff [K] [Fe/H]\n" + SPACES)
    assert (table.columns, table.units) == (("Teff", "[Fe/H]"), ("K", ""))


@pytest.mark.parametrize("row", ["INDEF,INDEF", "NA,NA", "--,--", "nan,null", "...,..."])
def test_a_first_row_of_missing_values_is_kept(read_text, row):
    for names in ("flux,size\n", "# flux,size\n", "flux,size\nmJy,pc\n", ""):
        table = read_text(f"{names}{row}\n{COMMAS}")
        assert table.columns == (NAMES if names else None)
        assert_array_equal(table.values, [[np.nan] * 2, *VALUES])
    table = read_text("name,flux,size\n" + labelled(f"{row}\n{COMMAS}", "abcd", ","))
    assert (table.columns, len(table)) == (NAMES, 4)


@pytest.mark.parametrize("row", ["ND,ND", "bdl,n.d.", "xx,xx", "<LOD,<LOQ", "*****,*****"])
def test_a_first_row_of_other_words_is_no_header(read_text, row):
    text = f"flux,size\n{row}\n{COMMAS}"
    with pytest.raises(InputError, match=r"line 2.*data\.missing"):
        read_text(text)
    assert_array_equal(read_text(text, missing=row).values, [[np.nan] * 2, *VALUES])


def test_words_in_a_row_that_is_labelled_like_the_data_are_no_units(read_text):
    with pytest.raises(InputError, match='line 2: "lost"'):
        read_text("name,flux,size\ns0,lost,gone\n" + labelled(COMMAS, ["s1", "s2", "s3"], ","))


def test_a_first_row_of_limits_is_kept(read_text):
    table = read_text("flux,size\n<0.3,> 50\n" + COMMAS)
    assert_array_equal(table.values, [[0.3, 50], *VALUES])
    assert_array_equal(table.limits[:2], [[-1, 1], [0, 0]])


@pytest.mark.parametrize(
    ("text", "columns", "count"),
    [
        ("0,1,2\n4,0,7\n2,1,1\n3,5,2\n", ("0", "1", "2"), 3),
        (",0,1\n0,4,7\n1,2,1\n", ("0", "1"), 2),
        ("0,1,\n4,7,\n2,3,\n", ("0", "1"), 2),
        ("0\n4\n2\n7\n", ("0",), 3),
        ('"400","500"\n4,7\n2,1\n', ("400", "500"), 2),
        ("0,1,2\n3,4,5\n6,7,8\n", None, 3),
        ("0\n0.5\n1\n1.5\n", None, 4),
        ("0.0,1.0\n4.0,7.0\n", None, 2),
    ],
)
def test_a_header_of_positions_above_whole_numbers(read_text, text, columns, count):
    table = read_text(text)
    assert (table.columns, len(table)) == (columns, count)


def test_a_first_row_that_may_be_either_is_refused(read_text):
    text = "0,1\n1,1\n0,1\n0,0\n"
    with pytest.raises(InputError, match=r"line 1.*data\.header"):
        read_text(text)
    assert [len(read_text(text, header=answer)) for answer in ("yes", "no")] == [3, 4]


@pytest.mark.parametrize(
    ("above", "labels", "columns"),
    [
        ("flux,flux\ng,r\n", "", ("flux_g", "flux_r")),
        ("flux,flux\n0,1\n", "", ("flux_0", "flux_1")),
        ("flux,flux\n400,500\n", "", ("flux_400", "flux_500")),
        (",flux,size\n,mean,mean\n", "abc", ("flux_mean", "size_mean")),
        (",flux,size\n,mean,max\n", "012", ("flux_mean", "size_max")),
        (",flux,size\n,mean,max\nstar,,\n", "abc", ("flux_mean", "size_max")),
        ("kind,flux,flux\nband,g,r\nstar,,\n", "749", ("flux_g", "flux_r")),
        (",flux,\n,a,b\n", "012", ("flux_a", "flux_b")),
        (",flux,size\n,mJy,arcsec\nstar,,\n", "abc", NAMES),
    ],
)
def test_names_in_two_rows(read_text, above, labels, columns):
    table = read_text(above + (labelled(COMMAS, labels, ",") if labels else COMMAS))
    assert table.columns == columns
    assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize("quote", ['"', ""])
def test_one_column_from_r(read_text, quote):
    table = read_text('"x"\n"1" 1.5\n"2" 2.5\n"3" 4\n'.replace('"', quote))
    assert (table.columns, table.values.tolist(), table.doubts) == (("x",), [[1.5], [2.5], [4]], ())


def test_a_header_that_is_one_name_short_is_pointed_out(read_text):
    assert "one name too few" in read_text("x y\n10 2 3\n25 3 4\n").doubts[0]
    with pytest.raises(InputError, match="2 names"):
        read_text("x y\n1.5 2 3\n2.5 3 4\n")


def test_years_and_wavelengths_as_names(read_text):
    assert read_text("land,2019,2020\na,1500,3200\nb,2500,7\n").columns == ("2019", "2020")
    with pytest.raises(InputError, match="may be names"):
        read_text("star,400,500\na,1.5,2\nb,2.5,3\n")


def test_repeated_names_keep_their_first_row(read_text):
    table = read_text("g,err,r,err\n1,2,3,4\n1.5,0.1,2.5,0.2\n")
    assert_array_equal(table.values, [[1, 3], [1.5, 2.5]])
    assert_array_equal(table.errors, [[2, 4], [0.1, 0.2]])


def test_a_lone_missing_value_keeps_its_row(read_text):
    assert_array_equal(read_text('flux\n1.5\n""\n2\n').values, [[1.5], [np.nan], [2]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y,note\n1.5,2,ok\n3,4,"5 inch\n5,6,ok\n7,8,ok\n', "line 3: a quote"),
        ("x,y\n1.5,2.1±0.3\n2.5,3.4±0.2\n", "y_err"),
        ("x,y\n1.5,2.1(3)\n2.5,3.4(2)\n", "y_err"),
        ("x,y\n1.5,2.1:\n2.5,3.4:\n3.5,4.2:\n", "a mark"),
        ("x,y\n" + "1.5,ND\n" * 300 + "2.5,0.7\n", 'line 2: "ND" in column y'),
        ("x y z\n1.5 2 3\n4 5\n6 7 8\n", "line 3: 2 cells"),
        ("[[1.5, 2, 3],\n [4, 5, 6]]\n", "printed array"),
        ("<html><body>404, 1.5</body></html>\n", "web page"),
    ],
)
def test_what_cannot_be_read_whole_is_refused(read_text, text, message):
    with pytest.raises(InputError, match=message):
        read_text(text)


def test_a_column_that_is_empty_at_first_is_judged_whole(read_text):
    table = read_text("x,note,l_y,y\n" + "1.5,,,\n" * 500 + "2.5,blended,<,0.3\n")
    assert table.columns == ("x", "y")
    assert (table["note"][-1], table.limits[-1].tolist()) == ("blended", [0, -1])


@pytest.mark.parametrize(
    "labels", [("star 1", "star 2", "star 3"), ("Mazda RX4 Wag", "Valiant", "Merc 230")]
)
def test_row_names_with_spaces_and_no_quotes(read_text, labels):
    table = read_text("flux size\n" + labelled(SPACES, labels, " "), "a.txt")
    assert (table.columns, tuple(table[""])) == (NAMES, labels)
    assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize(
    "labels", [("a 1", "b 4", "c 2"), ("star 1.5", "star 2.5", "star 3.5"), ("a", "b 0.5", "c")]
)
def test_a_value_is_not_taken_into_a_row_name(read_text, labels):
    with pytest.raises(InputError, match="cells"):
        read_text("flux size\n" + labelled(SPACES, labels, " "), "a.txt")


@pytest.mark.parametrize(
    "text",
    [
        *(f"{mark} night 2\n{mark} flux size\n{SPACES}{mark} end\n" for mark in ("!", "//", ";")),
        "flux\tsize\n(1)\t(2)\n" + TABS,
        "# flux size\n# (1) (2)\n" + SPACES,
        "name,flux,size\n#@string,float,float\n" + labelled(COMMAS, "abc", ","),
        "RA,flux,size\nra,float,integer\n" + labelled(COMMAS, ["1 2 3"] * 3, ","),
        '"name" "flux" "size"\n'
        + labelled(SPACES.replace(".", ","), ['"1" "a"', '"2" "b"', '"3" "c"'], " "),
        ";flux;size\n" + labelled(COMMAS.replace(",", ";"), "012", ";"),
    ],
)
def test_what_archives_and_other_languages_put_above_the_data(read_text, text):
    table = read_text(text, "a.txt")
    assert (table.columns, table.units) == (NAMES, None)
    assert_array_equal(table.values, VALUES)


def test_a_table_from_a_journal(read_text):
    above = (
        "Table 1\nStars\n\nName\tflux\t±\tsize\t\n\t(mJy)\t(mJy)\t(pc)\t\n(1)\t(2)\t(3)\t(4)\t\n"
    )
    rows = "NGC 1\t1.5\t0.1\t20.25\t\nNGC 2\t2.75\t0.2\t cdots \t\n\nNote. Two nights.\n"
    table = read_text(above + rows, "a.txt")
    assert (table.columns, table.units) == (NAMES, ("mJy", "pc"))
    assert_array_equal(table.values, [[1.5, 20.25], [2.75, np.nan]])
    assert_array_equal(table[["flux"]].errors, [[0.1], [0.2]])
    with pytest.raises(InputError, match="a number with a unit, an error"):
        read_text("flux\tsize\n1.5 +or- 0.1\t2.5\n2.5 +or- 0.1\t3.5\n", "a.txt")
