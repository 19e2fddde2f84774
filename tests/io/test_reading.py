"""Files as people save them give the clean table, or a message that names the cause."""

import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning, read_table
from tests.problems import survey

CLEAN = pd.DataFrame(
    {
        "x": [181072, 181025, 181165, 181298],
        "teneur en zinc": [1022.5, 1141.25, np.nan, -257.0],
        "höhe": [7.909, 6.983, 7.8, 0.655],
        "soil": ["clay, wet", "sablé", "loam", "clay, wet"],
    }
)
TEXT, EUROPEAN = CLEAN.to_csv(index=False), CLEAN.to_csv(index=False, sep=";", decimal=",")
FORMS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "Windows": EUROPEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac lines": TEXT.replace("\n", "\r"),
    "a hint for Excel": "sep=;\n" + EUROPEAN,
    "thousands": EUROPEAN.replace("181", "181.").replace("1022", "1 022").replace("-", "−"),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "title": "Survey of the Meuse, 2020\n\n" + TEXT,
    "padded title": "Survey;;;\nsaved;3 May;;\n;;;\n" + EUROPEAN,
    "empty rows and columns": TEXT.replace("\n", ",,\n\n,,,,,\n"),
    "spaces": TEXT.replace("x,", " x , ").replace(",loam", ", loam "),
    "decomposed accents": TEXT.replace("ö", "o\u0308"),
    **{f"missing as {gap}": CLEAN.to_csv(index=False, na_rep=gap) for gap in ("NA", "n/a", "-", ".", " ", "#DIV/0!")},
}


def same(found, expected=CLEAN):
    assert_frame_equal(pd.DataFrame(found).reset_index(drop=True), expected, check_dtype=False, check_column_type=False)


@pytest.mark.parametrize("form", FORMS)
def test_text_files(form, tmp_path):
    (tmp_path / "table.csv").write_bytes(content.encode() if isinstance(content := FORMS[form], str) else content)
    same(read_table(tmp_path / "table.csv"))


def test_a_code_for_missing_values_is_announced(tmp_path):
    CLEAN.to_csv(tmp_path / "table.csv", index=False, na_rep="-9999")
    with pytest.warns(JaxfrkWarning, match="-9999.*line 4"):
        same(read_table(tmp_path / "table.csv"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y;z\n1.234;2.345;7\n", "'1.234' is ambiguous"),
        ('x,y,z\n1,2,"1,234"\n', "'1,234' in line 2. Its comma may be decimal"),
        ("Title\nx,y,z\n1,2,3\n\n4,5,0.5?\n", "'0.5\\?' in line 5"),
        ("x,y,z,z\n1,2,3,4\n", "2 columns named 'z'"),
        ("1,2,3\n4,5,6\n", "no column 'x'"),
    ],
)
def test_what_cannot_be_read_is_named(content, message, tmp_path):
    (tmp_path / "table.csv").write_text(content)
    with pytest.raises(JaxfrkError, match=message):
        jaxfrk.fit("z ~ 1", tmp_path / "table.csv", ("x", "y"))


def test_workbooks(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        pd.DataFrame([["Survey"]]).to_excel(writer, sheet_name="soil", index=False, header=False)
        CLEAN.to_excel(writer, sheet_name="soil", index=False, startrow=2, startcol=1, na_rep="n/a")
        CLEAN[:1].to_excel(writer, sheet_name="notes")
    same(read_table(f"{path}#soil"))
    with pytest.raises(JaxfrkError, match=r"sheets 'soil', 'notes'.*book.xlsx#soil"):
        read_table(path)


@pytest.mark.parametrize("name", ["t.parquet", "t.xlsx", "t.tsv.gz", "t.geojson", "t.gpkg", "t.shp", "geo.parquet"])
def test_every_format_gives_the_same_fit(fitted, name, tmp_path):
    table, path, new = survey(), tmp_path / name, survey(9, seed=1)
    points = geopandas.GeoDataFrame(table.iloc[:, 2:], geometry=geopandas.points_from_xy(table.x, table.y), crs=28992)
    writers = {"t.parquet": table.to_parquet, "t.xlsx": table.to_excel, "geo.parquet": points.to_parquet}
    (writers | {"t.tsv.gz": lambda path: table.to_csv(path, sep="\t")}).get(name, points.to_file)(path)
    assert_frame_equal(jaxfrk.fit(fitted.formula, path, ("x", "y")).predict(new), fitted.predict(new), rtol=1e-6)


def test_grids_with_gaps(tmp_path):
    values, x, y = np.array([[1, 2, -1], [4, 5, 6]], np.int16), [105.0, 115, 125], [55.0, 45]
    expected = pd.DataFrame({"x": x * 2, "y": np.repeat(y, 3), "value": [0.5, 1, np.nan, 2, 2.5, 3]})
    options = {"width": 3, "height": 2, "count": 1, "dtype": "int16", "nodata": -1, "crs": "EPSG:28992"}
    with rasterio.open(tmp_path / "g.tif", "w", transform=rasterio.Affine(10, 0, 100, 0, -10, 60), **options) as out:
        out.write(values, 1)
        out.scales = [0.5]
    packed = {"value": (("y", "x"), values, {"_FillValue": -1, "scale_factor": 0.5}), "edges": ("two", [0, 1])}
    xarray.Dataset(packed, {"x": x, "y": y}).to_netcdf(tmp_path / "g.nc")
    for name in ("g.tif", "g.nc#value"):
        assert_allclose((found := read_table(tmp_path / name))[list(expected)], expected)
        assert found.attrs == {"coords": ("x", "y"), "crs": "EPSG:28992" if name == "g.tif" else None}
    with pytest.raises(JaxfrkError, match="variables 'value', 'edges'"):
        read_table(tmp_path / "g.nc")


@pytest.mark.parametrize("ending", ["csv", "xlsx", "xls", "parquet", "gpkg", "geojson", "shp", "nc", "tif"])
def test_a_file_of_another_kind_is_a_clear_error(ending, tmp_path):
    (path := tmp_path / f"table.{ending}").write_bytes(np.random.default_rng(0).bytes(3000))
    with pytest.raises(JaxfrkError, match="Cannot read"):
        read_table(path)


@pytest.mark.parametrize(("ending", "module", "extra"), [("tif", "rasterio", "raster"), ("xlsx", "openpyxl", "excel")])
def test_a_missing_extra_names_its_command(ending, module, extra, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    (path := tmp_path / f"table.{ending}").touch()
    with pytest.raises(JaxfrkError, match=rf"pip install 'jaxfrk\[{extra}\]'"):
        read_table(path)
