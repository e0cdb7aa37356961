"""Geometry from options, YAML and angle lists."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from oracles import fan

import qct_torch as qct

DEGREES = [-10.5, 0, 22.25, 90]
PARALLEL = {"beam": "parallel", "arc": 180}


@pytest.fixture
def load(tmp_path):
    def load(shape=(4, 24), **options):
        np.save(tmp_path / "sinogram.npy", np.zeros(shape))
        return qct.load_scan(tmp_path / "sinogram.npy", **{"offset": 0, **options})

    return load


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32-le", "cp1252"]
)
@pytest.mark.parametrize(
    "text",
    [
        "-10.5\n0\n22.25\n90",
        "Winkel (°)\r\n-10,5\r\n\r\n0\r\n22,25\r\n90\r\n\r\n",
        "# scan 7\r-1.05e1\r0\r22.25\r90 # last\r",
        "-10.5, 0, 22.25, 90",
        "-10,5 0 22,25 90",
        "index,angle\n0,-10.5\n1,0\n2,22.25\n3,90\n",
        "# theta,exposure\n-10.5,0.1\n0,0.1\n22.25,0.2\n90,0.2\n",
        "index,angle\n0,-10.5\n1,0\n2,22.25\n3,90\nTotal,101.75\n",
        "2024-05-01\n-10.5\n0\n22.25\n90",
        "1,-10.5\n2,0\n3,22.25\n4,90\n",
        "Scan 7\ntime;theta\n0,1;-10,5\n0,2;0\n0,3;22,25\n0,4;90\n;\n",
        'angle\n"-10,5"\n"0"\n"22,25"\n"90"\n',
        "file\tangle\na1.tif\t-10.5\na2.tif\t0\na3.tif\t22.25\na4.tif\t90",
        "a1.tif -10.5\na2.tif 0\na3.tif 22.25\na4.tif 90",
    ],
)
def test_angle_lists_as_people_save_them(load, tmp_path, text, encoding):
    (path := tmp_path / "angles.csv").write_bytes(text.encode(encoding))
    with warnings.catch_warnings(action="error", category=UserWarning):
        scan = load(beam="parallel", angles=path, angle_unit="degrees")
    np.testing.assert_allclose(np.rad2deg(scan.geometry.angles), DEGREES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no angles"),
        ("index,angle\n0,\n1,\n2,\n3,", "column 'angle' is empty"),
        ("index\tangle\n0\t\n1\t\n2\t\n3\t", "column 'angle' is empty"),
        ("index angle\n1\n2\n3\n4", "column 'angle' is empty"),
        ("view;theta;time\n0;;5\n1;;7\n2;;8\n3;;9", "column 'theta' is empty"),
        ("index,angle\n0,\n1,10\n2,20\n3,30\n4,40", "line 2: ''"),
        ("file,angle\na0.tif,\na1.tif,1\na2.tif,5\na3.tif,7\na4.tif,9", "line 2: ''"),
        ("index\n0\n1\n2\n3", "only the row count"),
        (",10,20,30,40", "line 1: ''"),
        ("0\n470\n940\n1,410", "line 4: '1,410'.*1410 or 1.410"),
        ("0\n10\noops\n30", "line 3: 'oops'"),
        ("0\nnan\n20\n30", "line 2: 'nan'"),
        ("angle\n(10.5)\n0\n10\n20\n30", r"line 2: '\(10.5\)'"),
        ("angle\nn/a\n0\n10\n20\n30", "line 2: 'n/a'"),
        ("0\n#DIV/0!\n10\n20\n30", "line 2: '#DIV/0!'"),
        ("# theta [rad]\n0\n1\n2\n3", "says its angles are in radians"),
        ("5;7\n6;9\n9;11\n12;14", "2 columns"),
        ("0,0\n1,45\n2,90\n3,135", "decimal commas or two columns"),
        ("theta [rad]\n0\n1\n2\n3", "says its angles are in radians"),
        ("0\n10\n20", r"\(4, 24\).*\(3, 24\)"),
    ],
)
def test_a_doubtful_angle_list_is_refused(load, tmp_path, text, message):
    (path := tmp_path / "angles.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        load(beam="parallel", angles=path, angle_unit="degrees")


def test_the_angle_unit_is_explicit_and_a_wrong_one_draws_a_warning(load):
    degrees = np.arange(0, 180, 10)
    given = {"shape": (18, 24), "beam": "parallel"}
    with pytest.raises(ValueError, match="Give angle_unit="):
        load(angles=degrees, **given)
    with pytest.warns(UserWarning, match="If they are degrees"):
        load(angles=degrees, angle_unit="radians", **given)
    with pytest.warns(UserWarning, match="If they are radians"):
        load(angles=np.deg2rad(degrees), angle_unit="degrees", **given)
    in_radians = load(angles=np.deg2rad(degrees), angle_unit="radians", **given).geometry
    assert load(angles=degrees, angle_unit="degrees", **given).geometry == in_radians
    assert load(arc=180, **given).geometry == in_radians


@pytest.mark.parametrize("header", ["", "angle\n"])
@pytest.mark.parametrize("entry", ["", '""', "zero", "not measured", "-", "O.5"])
def test_a_first_entry_that_is_no_angle_is_quoted(load, tmp_path, header, entry):
    (path := tmp_path / "angles.txt").write_text(f"{header}{entry}\n10\n20\n30\n40")
    with pytest.warns(UserWarning, match=f"line {1 + bool(header)}: '{entry}' is not read"):
        load(beam="parallel", angles=path, angle_unit="degrees")


@pytest.mark.filterwarnings("error::UserWarning")
def test_many_turns_stated_in_degrees_draw_no_warning(load):
    golden = np.arange(233) * 111.246
    geometry = load((233, 24), beam="parallel", angles=golden, angle_unit="degrees").geometry
    np.testing.assert_allclose(np.rad2deg(geometry.angles), golden)
    replace(replace(geometry, bins=30).with_views(slice(0, 99)), offset=1)
    load(beam="parallel", arc=3600)
    for method, options in [("fbp", {}), ("qubo", {"rounds": 2})]:
        qct.reconstruct(np.zeros((233, 24)), qct.Projector(geometry), method, **options)


def test_a_geometry_file_may_hold_comments_and_a_stray_byte(load, tmp_path):
    text = '// \udce9\n{"beam": "parallel", "arc": 180, "length_unit": "µm"}'
    (path := tmp_path / "g.json").write_bytes(text.encode(errors="surrogateescape"))
    assert load(geometry=path).length_unit == "um"


FAN = "arc: 360\nbin_size: 1\nsource_distance: 1410\n"


@pytest.mark.parametrize("text", ["020", "+020", "020.0", "20,0", "2e1", "20\nbin_size: 1"])
def test_a_geometry_file_s_numbers_are_decimal(load, tmp_path, text):
    (path := tmp_path / "g.yaml").write_text(f"{FAN}detector_distance: {text}", "utf-16-le")
    assert load(geometry=path).geometry.distances == (1410, 20)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FAN + "detector_distance: 1,410", "detector_distance: '1,410'.*1410 or 1.410"),
        (FAN + "detector_distance: 1:30", "detector_distance.*'1:30'"),
        (FAN + "detector_distance: 1:30.5", "detector_distance.*'1:30.5'"),
        (FAN + "source_distance: 141", "source_distance twice, as 1410 and as 141"),
        (FAN + "Source Distance: 141", "source_distance is given twice.*'Source Distance'"),
        (FAN + "size: 8\nshape: [4, 4]", "size is given twice"),
        ('{"geometry": {"arc": 180, "arc": 360}}', "arc twice, as 180 and as 360"),
        ('{"bin_size": 1, "bin-size": 2}', "bin_size is given twice"),
        ("beam: parallel\nangle_unit: deg\nangles: [0, 22:30, 45, 90]", "entry 2.*'22:30'"),
    ],
)
def test_a_value_that_could_mean_two_things_is_quoted(load, tmp_path, text, message):
    (path := tmp_path / "g.yaml").write_text(text)
    with pytest.raises(ValueError, match=message):
        load(geometry=path)


def test_missing_geometry_lists_exactly_the_keys_to_give(load):
    with pytest.raises(ValueError, match=r"Give beam=.*angles=.*arc="):
        load()
    with pytest.raises(ValueError, match="Give detector_distance=; bin_size=; as options"):
        load(beam="fan", arc=360, source_distance=100)


def test_a_transposed_sinogram_is_settled_by_its_angles(load):
    scan = load((48, 20), beam="parallel", angles=np.arange(20) * 9, angle_unit="degrees")
    assert scan.sinogram.shape == (20, 48)


@pytest.mark.parametrize("dump", [json.dumps, yaml.safe_dump])
def test_a_geometry_s_own_dict_is_a_geometry_file(load, tmp_path, dump):
    geometry = fan((6, 8), 4, pixel_size=1e-5, bin_size=3e-5, offset=1.25)
    (path := tmp_path / "geometry").write_text(dump(geometry.to_dict()), encoding="utf-8-sig")
    assert load(geometry=path, offset=None).geometry == geometry
    changed = load(geometry=path, arc=-360, source_distance=50).geometry
    assert (changed.source_distance, changed.angles[1]) == (50, -np.pi / 2)


def test_a_geometry_file_finds_its_angles_beside_it(load, tmp_path):
    np.savetxt(tmp_path / "a.txt", DEGREES)
    (path := tmp_path / "g.yaml").write_text("beam: parallel\nangles: a.txt\nangle_unit: deg")
    np.testing.assert_allclose(np.rad2deg(load(geometry=path).geometry.angles), DEGREES)
    path.write_text("beam: parallel\nbin_sise: 2")
    with pytest.raises(ValueError, match="Did you mean 'bin_size'"):
        load(geometry=path)


@pytest.mark.parametrize(
    ("options", "shape", "pixel_size"),
    [
        ({}, (24, 24), 0.5),
        ({"size": 6}, (6, 6), 2),
        ({"pixel_size": 1.5}, (8, 8), 1.5),
        ({"binning": 2}, (12, 12), 1),
        ({"binning": 2, "size": 24}, (24, 24), 0.5),
        ({"size": [4, 6], "pixel_size": 0.1}, (4, 6), 0.1),
    ],
)
def test_the_image_keeps_the_field_of_view(load, options, shape, pixel_size):
    lengths = {"source_distance": 100, "detector_distance": 300, "bin_size": 2}
    geometry = load(beam="fan", arc=360, **lengths, **options).geometry
    assert (geometry.shape, geometry.pixel_size) == (shape, pixel_size)


@pytest.mark.parametrize(
    ("text", "views"), [("::6", [0, 6, 12, 18]), ("10:13", [10, 11, 12]), ("[3,-1]", [3, 19])]
)
def test_selections_survive_the_command_line(load, text, views):
    choice = OverridesParser.create().parse_overrides([f"views={text}"])[0].value()
    scan = load((20, 24), views=choice, **PARALLEL)
    np.testing.assert_allclose(np.rad2deg(scan.geometry.angles), 9 * np.array(views))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bining": 2}, "Did you mean 'binning'.*Valid: geometry, beam"),
        ({"views": "9:"}, "selects none"),
        ({"views": 2}, "such as ::6"),
        ({"views": "::0"}, "must be a range"),
        ({"slices": 1}, "lies outside"),
        ({"binning": 0}, "binning must be"),
        ({"size": "big"}, "size must be"),
        ({"beam": "helix"}, "parallel, fan"),
        ({"offset": 295}, "middle of the detector"),
        ({"beam_hardening": [0, 1]}, "does not rise"),
        ({"length_unit": "inch"}, "Valid: m, cm"),
        ({"angles": DEGREES}, "not both"),
    ],
)
def test_a_wrong_option_is_named(load, options, message):
    with pytest.raises(ValueError, match=message):
        load(**{**PARALLEL, **options})
